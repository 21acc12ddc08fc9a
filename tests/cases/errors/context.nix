{ args, lib }:
builtins.addErrorContext "while reading the settings" (throw "no settings\non two lines")
