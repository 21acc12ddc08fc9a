# `lib.time`: Unix time to text and back, in UTC, for the years 0 to 9999.
lib:
let
  inherit (builtins) elemAt head isString match stringLength substring;

  # These round down, where `/` rounds towards zero.
  div = a: b: (a - mod a b) / b;
  mod = a: b: let rest = a - a / b * b; in if rest < 0 then rest + b else rest;

  # Days count from 1970-01-01. A year that begins in March has its leap day last, and its months
  # have 153 days in every five.
  daysOf =
    year: month: day:
    let
      years = if month <= 2 then year - 1 else year;
      leapDays = div years 4 - div years 100 + div years 400;
    in
    365 * years + leapDays + (153 * mod (month - 3) 12 + 2) / 5 + day - 719469;

  dateOf =
    days:
    let
      guess = 1970 + div (400 * days) 146097;
      year = if days < daysOf guess 1 1 then guess - 1 else if days < daysOf (guess + 1) 1 1 then guess else guess + 1;
      dayOfYear = days - daysOf year 1 1;
      month = dayOfYear / 31 + (if dayOfYear < 341 && days >= daysOf year (dayOfYear / 31 + 2) 1 then 2 else 1);
    in
    { inherit year month dayOfYear; day = days - daysOf year month 1 + 1; };

  weekdays = [ "Sunday" "Monday" "Tuesday" "Wednesday" "Thursday" "Friday" "Saturday" ];
  months = [
    "January" "February" "March" "April" "May" "June"
    "July" "August" "September" "October" "November" "December"
  ];

  padded =
    filler: width: text: if filler == "" || stringLength text >= width then text else padded filler width (filler + text);

  # Each conversion, as text or as a number with its usual padding.
  conversions =
    seconds:
    let
      whole = if builtins.isInt seconds then seconds else builtins.floor seconds;
      # A float of today's size holds no more than microseconds.
      micro = builtins.floor ((seconds - whole) * 1000000 + 0.5);
      days = div whole 86400;
      hour = mod whole 86400 / 3600;
      weekday = mod (days + 4) 7;
      sinceMonday = mod (days + 3) 7;
      inherit (dateOf days) year month day dayOfYear;
      # An ISO week belongs to the year of its Thursday.
      thursday = dateOf (days - sinceMonday + 3);
      zeros = width: number: { inherit width number; filler = "0"; };
      spaces = number: zeros 2 number // { filler = " "; };
      as = pattern: format pattern seconds;
    in
    rec {
      Y = zeros 4 year;
      C = zeros 2 (year / 100);
      y = zeros 2 (mod year 100);
      q = zeros 1 ((month + 2) / 3);
      m = zeros 2 month;
      B = elemAt months (month - 1);
      b = substring 0 3 B;
      h = b;
      d = zeros 2 day;
      e = spaces day;
      j = zeros 3 (dayOfYear + 1);
      A = elemAt weekdays weekday;
      a = substring 0 3 A;
      u = zeros 1 (sinceMonday + 1);
      w = zeros 1 weekday;
      U = zeros 2 ((dayOfYear + 7 - weekday) / 7);
      W = zeros 2 ((dayOfYear + 7 - sinceMonday) / 7);
      V = zeros 2 (thursday.dayOfYear / 7 + 1);
      G = zeros 4 thursday.year;
      g = zeros 2 (mod thursday.year 100);
      H = zeros 2 hour;
      k = spaces hour;
      I = zeros 2 (mod (hour - 1) 12 + 1);
      l = spaces I.number;
      p = if hour < 12 then "AM" else "PM";
      P = if hour < 12 then "am" else "pm";
      M = zeros 2 (mod whole 3600 / 60);
      S = zeros 2 (mod whole 60);
      s = zeros 1 whole;
      N = padded "0" 6 (toString (if micro > 999999 then 999999 else micro)) + "000";
      "3N" = substring 0 3 N;
      "6N" = substring 0 6 N;
      "9N" = N;
      z = "+0000";
      ":z" = "+00:00";
      Z = "UTC";
      F = as "%Y-%m-%d";
      D = as "%m/%d/%y";
      x = D;
      T = as "%H:%M:%S";
      X = T;
      R = as "%H:%M";
      r = as "%I:%M:%S %p";
      c = as "%a %b %e %T %-Y";
      n = "\n";
      t = "\t";
      "%" = "%";
    };

  format =
    pattern: seconds:
    let
      known = conversions seconds;
      convert =
        flag: name:
        let
          it = known.${name} or (throw "the pattern \"${pattern}\" has the unknown conversion '%${flag}${name}'");
          filler = { "-" = ""; "_" = " "; "0" = "0"; }.${flag} or it.filler;
          text = if isString it then it else padded filler it.width (toString it.number);
        in
        if flag == "^" then lib.strings.toUpper text else text;
      piece = it: if isString it then it else convert (head it) (elemAt it 1);
    in
    if 1.0 * seconds >= daysOf 0 1 1 * 86400 && seconds < daysOf 10000 1 1 * 86400 then
      substring 0 0 pattern + builtins.concatStringsSep "" (map piece (builtins.split "%([-_0^]?)([0-9:]?.?)" pattern))
    else
      throw "${builtins.toJSON seconds} seconds is not a time in the years 0 to 9999";

  parse =
    text:
    let
      two = "([0-9][0-9])";
      parts = match "([0-9]{4})-${two}-${two}[Tt ]${two}:${two}:${two}(\\.[0-9]+)?([Zz]|([-+])${two}:${two})" text;
      # The 1 in front makes leading zeros harmless.
      field = index: let it = elemAt parts index; in if it == null then 0 else builtins.fromJSON ("1" + padded "0" 4 it) - 10000;
      days = daysOf (field 0) (field 1) (field 2);
      offset = (field 9 * 60 + field 10) * (if elemAt parts 8 == "-" then -60 else 60);
      whole = days * 86400 + field 3 * 3600 + field 4 * 60 + field 5 - offset;
      date = dateOf days;
    in
    if parts == null then
      throw "\"${text}\" is not a time as RFC 3339 writes it, such as 2001-02-03T04:05:06Z"
    else if
      date.month != field 1 || date.day != field 2
      || field 3 > 23 || field 4 > 59 || field 5 > 60 || field 9 > 23 || field 10 > 59
    then
      throw "there is no such time as \"${text}\""
    else if elemAt parts 6 == null then
      whole
    else
      whole + builtins.fromJSON ("0" + elemAt parts 6);
in
{
  inherit format parse;
}
