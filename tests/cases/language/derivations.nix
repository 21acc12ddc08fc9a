with builtins;
let
  make = attrs: derivation ({ name = "a"; system = "s"; builder = "/b"; } // attrs);
  plain = make { };
  several = make { name = "several"; outputs = [ "lib" "out" ]; };
  paths = d: [ d.drvPath d.outPath ];
  zeros = "0000000000000000000000000000000000000000000000000000";
in
{
  dummy = derivationStrict { system = "x86_64-darwin"; name = "dummy"; builder = "/usr/bin/env"; };
  shape = [ (attrNames several) several.outputName several.out.outputName several.out.lib.type (map (o: o.outPath) several.all) several.drvAttrs (functionArgs derivation) ];
  lazily = (derivation { name = "a"; builder = throw "boom"; }).name;
  values = paths (make { list = [ 1 [ ] true null 1.5 ./tree/file.txt ]; args = [ 1 plain [ "a" "b" ] ]; text = "\"\\\n\r\t$"; dep = several.out; });
  nulls = map (d: d.drvPath) [ (make { a = null; }) (make { a = null; __ignoreNulls = true; }) (make { __contentAddressed = false; __structuredAttrs = false; }) ];
  structured = paths (make { __structuredAttrs = true; outputs = [ "out" "dev" ]; set = { a = [ 1.5 plain ]; }; args = [ "x" ]; });
  fixed = map (attrs: paths (make attrs)) [ { outputHash = zeros; outputHashAlgo = "sha256"; } { outputHash = "sha256:${zeros}"; outputHashMode = "recursive"; } { outputHash = ""; outputHashAlgo = "md5"; } ];
  floating = let d = make { __contentAddressed = true; }; in paths d ++ paths (make { inherit d; }) ++ [ (placeholder "out") ];
  contexts = map getContext [ "" "${several.out}${several}${several.drvPath}${./tree}" (substring 0 0 "${plain}") (toJSON [ plain ]) (baseNameOf plain) (replaceStrings [ "a" ] [ "${plain}" ] "a") (concatStringsSep "${plain}" [ ]) ];
  changingContexts = map getContext [ (unsafeDiscardStringContext plain) (unsafeDiscardOutputDependency plain.drvPath) (addDrvOutputDependencies (unsafeDiscardOutputDependency plain.drvPath)) (appendContext "" (getContext "${several}${plain.drvPath}")) ];
  hasContexts = map hasContext [ "a" "${plain}" (hashString "md5" "${plain}") (head (match "(.*)" "${plain}")) ];
  noBuilder = (make { builder = ""; }).drvPath;
  oddSystemComesLast = (tryEval (make { system = "\""; z = throw "first"; }).drvPath).success;
  badName = (make { name = "a b"; }).drvPath;
  drvName = (make { name = "a.drv"; }).drvPath;
  noOutputs = derivationStrict { name = "a"; system = "s"; builder = "b"; outputs = [ ]; };
  outputTwice = (make { outputs = [ "a" "a" ]; }).drvPath;
  fixedWithTwo = (make { outputs = [ "a" "b" ]; outputHash = "sha256:${zeros}"; }).drvPath;
  badMode = (make { outputHashMode = "x"; }).drvPath;
  setAsValue = (make { a = { }; }).drvPath;
  fileNeedsOutput = toFile "a" "${plain}";
  pathNeedsOutput = /a + "${plain}";
  outputIsNoDerivation = addDrvOutputDependencies plain.outPath;
}
