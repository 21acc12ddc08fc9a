# `lib.retry`. The last attempt is not inside a `try`, so its failure goes on as it is.
lib:
let
  isAmount = it: (builtins.isInt it || builtins.isFloat it) && it >= 0;
  isIO = it: it.type or (builtins.typeOf it) == "nix-exec-io";

  retry =
    action:
    { attempts, delay ? 1, factor ? 2 }:
    let
      attempt =
        left: pause:
        if left == 1 then
          action
        else
          lib.bind (lib.try action) (
            outcome:
            if outcome.success then
              lib.unit outcome.value
            else
              lib.bind (lib.io.sleep pause) (_: attempt (left - 1) (1.0 * pause * factor))
          );
    in
    if !builtins.isInt attempts || attempts < 1 then
      throw "the 'attempts' of 'retry' must be an integer of 1 or more"
    else if !isAmount delay || !isAmount factor then
      throw "the 'delay' and the 'factor' of 'retry' must be numbers of 0 or more"
    else if !isIO action then
      throw "'retry' needs an IO value to run, but was given a value of type '${builtins.typeOf action}'"
    else
      attempt attempts delay;
  # With its pattern first it would be two functions, and 'do' could not tell that one is partly applied.
in
settings: action: retry action settings
