{ args, lib }: lib.io.run "git status"
