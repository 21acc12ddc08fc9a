with builtins;
{
  groups = [ (match "a(b)?(c*)" "a") (match "(a|ab)(c|bcd)(d*)" "abcd") (match "(a*)*" "aa") (match "(a*)+b" "b") (match "((a)|b)*" "ab") (match "a" "ab") (match "" "") ];
  counts = [ (match "a{2}(a{1,2})(a{0,})" "aaaaa") (match "(ab){2,}" "ababab") (match "a{0}" "") (match "a+?" "aa") (match "(a?){3}" "a") ];
  brackets = [ (match "[]a-]+" "]-a") (match "[^]x]" "y") (match "[[:alpha:][:digit:]_]+" "a1_") (match "[\\n]+" "\\n") (match "[--/]" ".") (match "[[:space:]]" "\n") (match "." "é") (match ".*" "a\nb") ];
  anchors = [ (split "^a" "aaa") (split "a$" "a\na") (match "^a$" "a") (match "a^b" "ab") (match "a\\.\\$}]" "a.$}]") ];
  splitting = [ (split "," "a,,b,") (split "(a)|(b)" "xaby") (split "a*" "baac") (split "" "ab") (split "x" "") (split "a|ab" "ab") (split "(a|ab)(c|bcd)?" "abcd") (split "|a" "aa") ];
  perlClass = match "\\d" "1";
  unclosedGroup = match "(a" "a";
  unopenedGroup = match "a)" "a";
  unclosedBracket = match "[a" "a";
  nothingToRepeat = match "*a" "a";
  backwardRange = match "[z-a]" "a";
  backwardCount = match "a{2,1}" "a";
  unknownClass = match "[[:nope:]]" "a";
  tooLarge = match "(a{1000}){1000}" "a";
}
