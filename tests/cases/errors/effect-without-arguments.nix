{ args, lib }: lib.do [ lib.io.println "no parentheses" ]
