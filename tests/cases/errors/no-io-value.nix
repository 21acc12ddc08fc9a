{ args, lib }: "hello"
