use std::io::Write;

use fastrand::Rng;
use rlock_report::model::{Lock, NamedBy, Use};

use super::subject::without_suffix;
use super::*;

/// Everything that means something to the parser or to a pattern.
const AWKWARD: [&str; 20] = [
    "a", "b", "表", "*", "^", "$", "#", " #", " ", ":", " -> ", " in ", "\n", "\r", "\t", "\0",
    "\u{85}", "\u{feff}", "\u{fffd}", "\u{2028}",
];

fn text(rng: &mut Rng, pieces: &[&str], most: usize) -> String {
    (0..rng.usize(1..=most)).map(|_| pieces[rng.usize(..pieces.len())]).collect()
}

fn load(text: &str) -> Suppressions {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(text.as_bytes()).unwrap();
    let mut suppressions = Suppressions::default();
    suppressions.load(file.path()).unwrap_or_else(|cause| panic!("{cause}: {text:?}"));
    suppressions
}

fn used(name: String, named_by: NamedBy, frame: Frame) -> Use {
    let first_used = vec![frame.clone()];
    let lock = Lock { name, named_by, kind: "mutex".into(), address: 8, first_used };
    Use { lock, shared: false, stack: vec![frame], process: None }
}

fn awkward_use(rng: &mut Rng) -> Use {
    let [function, module] = [(); 2].map(|()| rng.bool().then(|| text(rng, &AWKWARD, 5)));
    let named_by = rng.choice([NamedBy::User, NamedBy::Symbol, NamedBy::FirstUse]).unwrap();
    used(text(rng, &AWKWARD, 5), named_by, Frame { function, module, ..Frame::default() })
}

#[test]
fn written_entries_read_back_and_accept_what_they_were_written_for() {
    for seed in 0..500 {
        let rng = &mut Rng::with_seed(seed);
        let (held, then) = (awkward_use(rng), awkward_use(rng));
        let subjects = [Subject::step(&held, &then), Subject::finding("relock", vec![&then])];
        let gap = Gap::new(text(rng, &AWKWARD, 5), "");
        let entries = [subjects[0].entry(), subjects[1].entry(), gap.entry()];
        let read = load(&entries.join("\n"));
        assert_eq!(read.entries.len(), 3, "{entries:?}");
        for subject in &subjects {
            assert_eq!(read.acceptance(subject), Acceptance::Known, "{entries:?}");
        }
        assert!(read.accepts_gap(&gap) && read.unused().is_empty(), "{entries:?}");
        let other = Subject::finding("free_unlock", vec![&then]);
        assert_eq!(read.acceptance(&other), Acceptance::New, "{entries:?}");
    }
}

#[test]
fn a_set_finds_just_the_patterns_that_match_one_by_one() {
    for seed in 0..50 {
        let rng = &mut Rng::with_seed(seed);
        let pieces = ["a", "b", "ab", "*", "^", "$"];
        let texts = Vec::from_iter((0..40).map(|_| text(rng, &pieces, 5)));
        let patterns = || texts.iter().map(|it| Pattern::new(it)).enumerate();
        let set = PatternSet::new(patterns().collect()).unwrap();
        for name in (0..20).map(|_| text(rng, &["a", "b", "$", "\n"], 6)) {
            let mut found = set.matches(&name);
            found.sort_unstable();
            let expected = patterns().filter(|(_, it)| it.is_match(&name)).map(|(id, _)| id);
            assert_eq!(found, Vec::from_iter(expected), "{name:?} against {texts:?}");
        }
    }
}

#[test]
fn patterns_are_threadsanitizers() {
    let is_match = |pattern| Pattern::of_sanitizer(pattern).is_match("cache_get_all");
    for pattern in
        ["get", "^cache_", "_all$", "^cache_get_all$", "c*g*l", "^*get*$", "*", "^", "all$junk"]
    {
        assert!(is_match(pattern), "{pattern}");
    }
    for pattern in
        ["put", "^get", "get$", "^cache$", "all*get", "^cache_get*get_all$", "^$", "$", "*^cache"]
    {
        assert!(!is_match(pattern), "{pattern}");
    }
}

#[test]
fn a_name_loses_only_what_a_compiler_adds() {
    let names = ["lock.3", "update.constprop.0", "A::get [clone .cold]", "f<Ts...>"];
    assert_eq!(names.map(without_suffix), ["lock", "update", "A::get", "f<Ts...>"]);
}

#[test]
fn a_function_is_matched_with_and_without_its_parameters() {
    let frame = Frame { symbol: Some("_ZN5Cache3getE1AI1BIiEE".into()), ..Frame::default() };
    let at = used("state".into(), NamedBy::User, frame);
    let matches = |pattern: &str| {
        let subject = Subject::finding("relock", vec![&at]);
        load(&format!("mutex:{pattern}")).acceptance(&subject) == Acceptance::Ignored
    };
    for pattern in ["^Cache::get$", "^Cache::get(A<B<int> >)$", "get(A<B<int>>)", "B<int>"] {
        assert!(matches(pattern), "{pattern}");
    }
    assert!(!matches("Cache::get(char)"));
}

#[test]
fn a_pattern_matches_where_a_lock_was_first_used() {
    let frame = |name: &str| Frame { function: Some(name.into()), ..Frame::default() };
    let mut used = used("cache".into(), NamedBy::User, frame("open_cache"));
    used.stack = vec![frame("evict")];
    let acceptance = load("deadlock:^open_cache$").acceptance(&Subject::step(&used, &used));
    assert_eq!(acceptance, Acceptance::Ignored);
}
