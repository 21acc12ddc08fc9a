{ args, lib }: lib.do [
  (lib.io.println "before")
  (lib.io.readFile "/no/such/file")
]
