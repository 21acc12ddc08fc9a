{ args, lib }:
builtins.addErrorContext "while reading the settings" (throw "no ${builtins.fromJSON ''"\u001b[1m"''}settings\non two lines")
