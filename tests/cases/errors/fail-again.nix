{ args, lib }: lib.do [
  { tried = lib.try (lib.io.run [ "sh" "-c" "exit 3" ]); }
  ({ tried }: lib.fail tried.error)
]
