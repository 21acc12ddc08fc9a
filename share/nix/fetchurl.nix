# <nix/fetchurl.nix>: a download as a derivation, for bootstrapping before there is a curl.
# Every attribute feeds the path of the .drv, so they are exactly those that Nix gives.
{
  url,
  name ? baseNameOf (toString url),
  executable ? false,
  unpack ? false,
  hash ? "",
  sha512 ? "",
  sha256 ? "",
  sha1 ? "",
  md5 ? "",
  outputHash ? null,
  outputHashAlgo ? null,
  impure ? false,
  system ? "",
}@given:
let
  # The first of these that is set counts. An SRI `hash` names its own algorithm.
  spelling = builtins.head (
    builtins.filter (key: given.${key} or "" != "") [
      "hash"
      "sha512"
      "sha1"
      "md5"
    ]
    ++ [ "sha256" ]
  );
  addressing = {
    outputHash = given.outputHash or given.${spelling} or "";
    outputHashAlgo = given.outputHashAlgo or (if spelling == "hash" then "" else spelling);
  };
in
derivation (
  (if impure then { __impure = true; } else addressing)
  // {
    inherit
      executable
      name
      unpack
      url
      ;
    builder = "builtin:fetchurl";
    impureEnvVars = map (scheme: "${scheme}_proxy") [
      "http"
      "https"
      "ftp"
      "all"
      "no"
    ];
    outputHashMode = if executable || unpack then "recursive" else "flat";
    preferLocalBuild = true;
    system = "builtin";
    urls = [ url ];
  }
)
