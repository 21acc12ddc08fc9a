//! What a script no longer uses comes back, however its loop is written.

use crate::support::{Home, Run, checkout};

/// A field of the status that a script has printed, in megabytes.
fn megabytes(status: &str, field: &str) -> usize {
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() / 1024
}

/// Runs steps of `do`, and gives the status of the process after them.
fn status_after(home: &Home, definitions: &str, steps: &str) -> String {
    let prelude = "from = i: { head = i; tail = from (i + 1); };
        large = __listToAttrs (__genList (i: { name = \"k${toString i}\"; value = i; }) 40);
        repeat = n: f: when (n > 0) (bind (f n) (_: repeat (n - 1) f));";
    let report = "(bind (io.readFile /proc/self/status) io.print)";
    home.script(&format!("let {prelude} {definitions} in do [ {steps} {report} ]")).succeeds()
}

fn peak(definitions: &str, steps: &str) -> usize {
    megabytes(&status_after(&Home::new(), definitions, steps), "VmHWM:")
}

#[test]
fn a_loop_that_makes_cycles() {
    let step = "let step = { inherit next; left = n - 1; }; next = { previous = step; }; in
        bind (unit next) (it: do [ (unit 1) (_: loop it.previous.left) ])";
    assert!(peak(&format!("loop = n: when (n > 0) ({step});"), "(loop 500000)") < 64);
}

#[test]
fn a_loop_in_which_each_turn_holds_the_next() {
    let turn = "join (unit (when true (loop (n + 1))))";
    assert!(peak(&format!("loop = n: when (n < 1000000) ({turn});"), "(loop 0)") < 64);
}

#[test]
fn counters_in_a_fold_over_lines() {
    let count = "count = all: line: let key = __substring 0 2 line; in
        unit { lines = all.lines + 1; by = all.by // { ${key}.n = all.by.${key}.n or 0 + 1; }; };";
    let fold = "(io.foldLines count { lines = 0; by = { }; } { command = [ \"seq\" 300000 ]; })";
    assert!(peak(count, fold) < 64);
}

#[test]
fn a_loop_that_names_itself() {
    let home = Home::new();
    home.write("status", "x".repeat(200_000));
    let poll = "poll = do [ (io.readFile \"status\") poll ];";
    assert!(megabytes(&status_after(&home, poll, "(try (timeout 0.5 poll))"), "VmHWM:") < 64);
}

#[test]
fn a_stream_wherever_its_start_happens_to_lie() {
    let of_sets = "walk = s: when (s.head < 1500000) (bind (unit s.tail) walk); start = from;";
    let of_lists = "walk = s: when (__head s < 1500000) (bind (unit (__elemAt s 1)) walk);
        start = i: [ i (start (i + 1)) ];";
    for (stream, floats) in
        [(of_sets, 0), (of_sets, 1), (of_sets, 2), (of_sets, 5000), (of_lists, 0)]
    {
        let start = format!("(_: __deepSeq (__genList (i: i * 1.5) {floats}) (walk (start 0)))");
        assert!(peak(stream, &start) < 72);
    }
}

/// `label` captures the stream and is called often enough to be specialised. What it returns does not
/// mention the stream.
#[test]
fn a_stream_that_only_the_maker_of_a_value_has_captured() {
    let walk =
        "walk = kept: s: if s.head < 1500000 then bind (unit s.tail) (walk kept) else unit kept;";
    for result in ["y: x + y + step", "{ lazy = [ (x + step) ]; }", "y: z: toString [ x y z step ]"]
    {
        let start = format!(
            "(_: let s = from 0; step = s.head + 1; label = x: __seq s.head (__seq step ({result}));
                kept = __foldl' (_: label) null (__genList (i: i) 40); in __seq kept (walk kept s))"
        );
        assert!(peak(walk, &start) < 72, "{result}");
    }
}

/// The results outlive the specialised closure, and are forced only after many collections.
#[test]
fn what_a_specialised_function_has_made_keeps_the_variables_that_it_mentions() {
    let io = "let make = n: let text = toString n; set = { list = [ n text ]; }; in
            __seq text (x: __seq set { lazy = \"${text}:${toString set.list}:${x}\"; });
        results = __genList (n: __foldl' (_: make n) null (__genList toString 40)) 50;
        churn = __deepSeq (__genList (i: [ (toString i) ]) 3000);
        in __seq (__all __isAttrs results) (churn (io.print (toString (__catAttrs \"lazy\" results))))";
    let expected = Vec::from_iter((0..50).map(|n| format!("{n}:{n} {n}:39"))).join(" ");
    let home = Home::new();
    for period in ["1", "7", "100"] {
        assert_eq!(home.script(io).env("NIX_EXEC_GC_STRESS", period).succeeds(), expected);
    }
}

#[test]
fn a_value_that_an_update_has_replaced() {
    let walk =
        "walk = kept: s: if s.head < 1500000 then bind (unit s.tail) (walk kept) else unit kept;
        strict = state: let kept = state // { rest = null; }; rest = state.rest; in
            __seq kept (__seq rest (walk kept rest));";
    assert!(peak(walk, "(_: strict ({ rest = from 0; } // large))") < 72);
}

#[test]
fn what_shows_through_any_update_is_kept() {
    let io = "let base = __listToAttrs (__genList (i: { name = \"k${toString i}\"; value = [ i ]; }) 40);
        sets = [ (base // { k1 = 0; k2 = 0; }) (base // { k2 = 0; k3 = 0; }) ]; in
        __deepSeq sets (do [ (unit null) (_: io.print (toString (__concatMap (s: [ s.k1 s.k2 s.k3 s.k4 ]) sets))) ])";
    let home = Home::new();
    let output = home.script(io).env("NIX_EXEC_GC_STRESS", "1").succeeds();
    assert_eq!(output, "0 0 3 4 1 0 0 4");
}

/// Each round forces the thunks and copies the fields that the marker is about to look at.
#[test]
fn what_changes_while_the_heap_is_marked_is_kept() {
    let io = "let step = rows: let next = builtins.map (row: { n = row.later; later = [ (__head row.later + 1) ];
            copy = builtins.map (it: it) row.n; }) (builtins.map (row: row) rows); in __deepSeq (__catAttrs \"n\" next) next;
        rows = __foldl' (rows: _: step rows) (__genList (i: { n = [ i ]; later = [ i ]; }) 20000) (__genList toString 60);
        in io.print (toString (__foldl' (sum: row: sum + __head row.later + __head row.copy) 0 rows))";
    let sum: usize = (0..20_000).map(|start| (start + 60) + (start + 58)).sum();
    let home = Home::new();
    assert_eq!(home.script(io).succeeds(), sum.to_string());
    assert_eq!(home.script(io).env("NIX_EXEC_GC_STRESS", "9001").succeeds(), sum.to_string());
}

#[test]
fn recursion_down_a_list_and_up_one() {
    let recursions = "down = list: if list == [ ] then 0 else 1 + down (__tail list);
        up = add: list: if __length list == 4500 then 0 else 1 + up add (add list);";
    let all =
        "down (__genList toString 9000) + up (it: it ++ [ 1 ]) [ ] + up (it: [ 1 ] ++ it) [ ]";
    assert!(peak(recursions, &format!("(assert {all} == 18000; unit null)")) < 64);
}

#[test]
fn values_given_to_scoped_import() {
    let home = Home::new();
    home.write("use.nix", "builtins.stringLength text + n");
    let turn = "text = __concatStringsSep \"\" (__genList toString 20000);
        turn = n: let length = scopedImport { inherit n; text = \"${text}.\"; } ./use.nix; in
            assert length == 88891 + n; unit null;";
    assert!(megabytes(&status_after(&home, turn, "(repeat 2000 turn)"), "VmHWM:") < 64);
}

#[test]
fn names_and_contexts_made_at_run_time() {
    let long = "x".repeat(150);
    let turns = [
        format!(r#"__fromJSON "{{\"{long}${{toString n}}\": 1}}""#),
        format!(r#"{{ ${{"{long}${{toString n}}"}} = 1; }}"#),
        format!(r#"__toFile "{long}" (toString n)"#),
    ];
    for turn in turns {
        let (home, turn) = (Home::new(), format!("turn = n: __seq ({turn}) (unit null);"));
        home.write(".config/nix/nix.conf", "store = dummy://");
        let [few, many] = [100_000, 300_000].map(|count| {
            megabytes(&status_after(&home, &turn, &format!("(repeat {count} turn)")), "VmHWM:")
        });
        assert!(many < few + 10, "{few} MB, then {many} MB, for {turn}");
    }
}

#[test]
fn a_peak_that_has_passed_whether_the_script_then_works_or_sleeps() {
    let work = "work = _: __seq (__foldl' (n: x: n + x.a) 0 (__genList (i: { a = i; b = i; }) 2000000)) (unit null);";
    let busy = "(repeat 100000 (n: __seq (__genList toString 200) (unit null)))";
    for after in [busy, "(io.sleep 1)"] {
        let status = status_after(&Home::new(), work, &format!("work {after}"));
        assert!(
            megabytes(&status, "VmHWM:") > 100 && megabytes(&status, "VmRSS:") < 72,
            "{status}"
        );
    }
}

#[test]
fn the_soaks_loops_run() {
    for name in ["self", "stream", "state", "names", "fibers"] {
        let (home, script) = (Home::new(), checkout("bench/soak.nix"));
        assert_eq!(home.nix_exec().arg(script).args([name, "1000"]).succeeds(), "done\n");
    }
}
