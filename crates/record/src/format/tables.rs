//! Tables of a fixed size that take no lock, so a writer may die at any instruction.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// How many places a key may try.
const PROBES: usize = 32;

/// Folds a value into a hash. Hashes collide, so one says where to look, and not what is there.
#[inline]
pub const fn mix(hash: u64, value: u64) -> u64 {
    let product = (hash ^ value ^ 0x2545_f491_4f6c_dd1d) as u128 * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// A hash of a few words, whose high bits are the best. Unlike a fold of [`mix`], it gives each word
/// a factor of its own, so no multiplication waits for another.
#[inline(always)]
pub fn spread<const N: usize>(words: [u64; N]) -> u64 {
    let factors = const {
        let (mut factors, mut at) = ([0; N], 0);
        while at < N {
            factors[at] = mix(0, mix(0, at as u64)) | 1;
            at += 1;
        }
        factors
    };
    let mut hash = 0u64;
    for at in 0..N {
        hash = hash.wrapping_add(words[at].wrapping_mul(factors[at]));
    }
    hash
}

/// A shared word.
#[derive(Default)]
#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    pub const fn zero() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Acquire: sees what was set before this word.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Acquire)
    }

    /// Release: an entry is published by setting one of its words last.
    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Release);
    }

    /// Leaves the cache line shared if the value is already there.
    #[inline]
    pub fn update(&self, value: u64) {
        if self.get() != value {
            self.set(value);
        }
    }

    /// AcqRel: a table's entry passes from one owner to the next this way.
    #[inline]
    pub fn replace(&self, old: u64, new: u64) -> bool {
        self.0.compare_exchange(old, new, AcqRel, Acquire).is_ok()
    }

    /// Returns the old value. Relaxed, here and below: a count publishes nothing.
    #[inline]
    pub fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Relaxed)
    }

    #[inline]
    pub fn take(&self) -> u64 {
        if self.0.load(Relaxed) == 0 { 0 } else { self.0.swap(0, Relaxed) }
    }

    #[inline]
    pub fn raise_to(&self, value: u64) {
        if self.0.load(Relaxed) < value {
            self.0.fetch_max(value, Relaxed);
        }
    }
}

/// The largest of some values.
#[repr(C)]
pub struct Peak {
    pub ever: Word,
    /// Since an observer last cleared it.
    pub recent: Word,
}

impl Peak {
    #[inline]
    pub fn raise_to(&self, value: u64) {
        if self.recent.get() < value {
            self.ever.raise_to(value);
            self.recent.raise_to(value);
        }
    }
}

fn allocate(zeros: &[Word]) {
    zeros.iter().step_by(4096 / size_of::<Word>()).for_each(|word| word.set(0));
}

/// Where to look in a table of `N` places. The steps grow, or runs of taken places would refuse keys
/// once the table is half full.
#[inline]
fn places<const N: usize>(hash: u64) -> impl Iterator<Item = usize> {
    let first = (((hash >> 32) * N as u64) >> 32) as usize;
    (0..PROBES).map(move |probe| (first + probe * (probe + 1) / 2) % N)
}

/// Gives each key a place. No key is 0.
#[repr(C)]
pub struct Index<const N: usize>([Word; N]);

impl<const N: usize> Index<N> {
    pub const fn empty() -> Self {
        Self([const { Word::zero() }; N])
    }

    /// The key's place, and whether this call gave it.
    #[inline]
    pub fn claim(&self, key: u64) -> Option<(usize, bool)> {
        places::<N>(mix(0, key)).find_map(|place| {
            let word = &self.0[place];
            let is_new = word.get() == 0 && word.replace(0, key);
            (word.get() == key).then_some((place, is_new))
        })
    }

    /// The place that [`Self::claim`] has given.
    #[inline]
    pub fn find(&self, key: u64) -> Option<usize> {
        let mut taken = places::<N>(mix(0, key)).take_while(|&place| self.0[place].get() != 0);
        taken.find(|&place| self.0[place].get() == key)
    }

    /// Any other key may then be given a second place, and [`Self::find`] may miss it.
    pub fn free(&self, place: usize) {
        self.0[place].set(0);
    }

    /// The key that has this place, or 0.
    #[inline]
    pub fn key(&self, place: usize) -> u64 {
        self.0.get(place).map_or(0, Word::get)
    }

    /// Gives an unused index its memory. The program then maps many pages with each fault.
    pub fn allocate(&self) {
        allocate(&self.0);
    }

    pub fn claimed(&self) -> impl Iterator<Item = usize> {
        (0..N).filter(|&place| self.0[place].get() != 0)
    }
}

/// The words of a list, which is not empty.
pub trait List: Iterator<Item = u64> + Clone {}

impl<T: Iterator<Item = u64> + Clone> List for T {}

/// The span of a place that is free again. A search goes on past it.
const FREED: u64 = 1 << 32;
/// The words of a list that is shorter than this are used again once it is freed.
const REUSED_LENGTHS: usize = 128;

/// Up to `N` lists of words, `WORDS` in all, each kept once.
#[repr(C)]
pub struct Store<const N: usize, const WORDS: usize> {
    /// Each list's start in the high half, and its length in the low. Written last.
    spans: [Word; N],
    used: Word,
    /// For each length, a stack of freed lists. The low half is the top one's start plus one, as its
    /// first word is the next one's. The high half counts the changes, so that a stale swap fails.
    freed: [Word; REUSED_LENGTHS],
    words: [Word; WORDS],
}

/// The next value of a word in [`Store::freed`].
fn with_top(old: u64, top: u64) -> u64 {
    (old >> 32).wrapping_add(1) << 32 | u64::from(top as u32)
}

impl<const N: usize, const WORDS: usize> Store<N, WORDS> {
    /// The list's place, and whether this call gave it. The list is followed by `spare` words, which
    /// are the caller's to change.
    #[inline]
    pub fn keep(&self, list: impl List, spare: usize) -> Option<(usize, bool)> {
        if let Some(place) = self.find(list.clone(), spare) {
            return Some((place, false));
        }
        let mut copy = None;
        for place in places::<N>(list.clone().fold(0, mix)) {
            if let span @ (0 | FREED) = self.spans[place].get() {
                copy = copy.or_else(|| self.append(list.clone(), spare));
                if self.spans[place].replace(span, copy?) {
                    return Some((place, true));
                }
            }
            if self.is_at(place, list.clone(), spare) {
                return Some((place, false));
            }
        }
        None
    }

    /// The place that [`Self::keep`] has given.
    #[inline]
    pub fn find(&self, list: impl List, spare: usize) -> Option<usize> {
        (places::<N>(list.clone().fold(0, mix)).take_while(|&place| self.spans[place].get() != 0))
            .find(|&place| self.is_at(place, list.clone(), spare))
    }

    #[inline]
    fn is_at(&self, place: usize, list: impl List, spare: usize) -> bool {
        let span = self.spans[place].get();
        let words = self.at(span).and_then(|words| words.get(..words.len().checked_sub(spare)?));
        // If the place was freed meanwhile, the words may be those of a list at another.
        words.is_some_and(|words| words.iter().map(Word::get).eq(list))
            && self.spans[place].get() == span
    }

    /// Whether a quarter of the words are used. Short lists have then taken much of the places.
    pub fn is_crowded(&self) -> bool {
        self.used.get() >= WORDS as u64 / 4
    }

    /// Returns the span of a new copy.
    fn append(&self, list: impl List, spare: usize) -> Option<u64> {
        let length = list.clone().count() + spare;
        let start = self.reuse(length).unwrap_or_else(|| self.used.add(length as u64));
        let words = self.words.get(start as usize..)?.get(..length)?;
        words
            .iter()
            .zip(list.chain(core::iter::repeat(0)))
            .for_each(|(word, value)| word.set(value));
        Some(start << 32 | length as u64)
    }

    /// Takes the words of a freed list.
    fn reuse(&self, length: usize) -> Option<u64> {
        let top = self.freed.get(length)?;
        loop {
            let old = top.get();
            let start = (old as u32).checked_sub(1)?;
            if top.replace(old, with_top(old, self.words.get(start as usize)?.get())) {
                return Some(start.into());
            }
        }
    }

    /// Frees a list that nobody has the place of, or will look for. Only one thread may call this.
    pub fn free(&self, place: usize) {
        let span = self.spans[place].get();
        let Some(list) = self.at(span) else { return };
        self.spans[place].set(FREED);
        while let Some(top) = self.freed.get(list.len()) {
            let old = top.get();
            list[0].set(u64::from(old as u32));
            if top.replace(old, with_top(old, (span >> 32) + 1)) {
                return;
            }
        }
    }

    /// How many lists it has.
    pub fn count(&self) -> usize {
        self.spans.iter().filter(|span| span.get() as u32 != 0).count()
    }

    /// Fills a store that is not in use yet. Others may add to `original` meanwhile.
    pub fn copy_from(&self, original: &Self) {
        // The spans first, since a list's words are there before its span.
        self.spans.iter().zip(&original.spans).for_each(|(to, from)| to.update(from.get()));
        self.used.set(original.used.get());
        let words = self.words.iter().zip(&original.words).take(self.used.get() as usize);
        words.for_each(|(to, from)| to.set(from.get()));
    }

    /// As [`Index::allocate`].
    pub fn allocate(&self) {
        allocate(&self.spans);
    }

    /// `None` for a place that is not in use.
    pub fn get(&self, place: usize) -> Option<&[Word]> {
        self.at(self.spans.get(place)?.get())
    }

    #[inline]
    fn at(&self, span: u64) -> Option<&[Word]> {
        let list = self.words.get((span >> 32) as usize..)?.get(..span as u32 as usize)?;
        (!list.is_empty()).then_some(list)
    }

    /// Smaller for a list that was kept earlier.
    pub fn rank(&self, place: usize) -> u64 {
        self.spans[place].get() >> 32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn store<const N: usize, const WORDS: usize>() -> Store<N, WORDS> {
        let (spans, words) = ([const { Word::zero() }; N], [const { Word::zero() }; WORDS]);
        Store { spans, used: Word::zero(), freed: [const { Word::zero() }; REUSED_LENGTHS], words }
    }

    #[test]
    fn an_index_that_is_two_thirds_full_has_refused_no_key() {
        let index = Index::<{ 1 << 15 }>::empty();
        let keys = (0..22_000).map(|n| mix(1, mix(0, n)));
        assert!(keys.clone().all(|key| index.claim(key).is_some()));
        assert!(keys.clone().all(|key| index.find(key).is_some_and(|it| index.key(it) == key)));
    }

    #[test]
    fn a_list_is_kept_once() {
        let store = store::<64, 64>();
        let (place, is_new) = store.keep([5].into_iter(), 1).unwrap();
        store.get(place).unwrap()[1].set(7);
        assert_eq!((is_new, store.keep([5].into_iter(), 1)), (true, Some((place, false))));
        assert_eq!(store.get(place).unwrap().iter().map(Word::get).collect::<Vec<_>>(), [5, 7]);
        assert_eq!([5, 6].map(|word| store.find([word].into_iter(), 1)), [Some(place), None]);
    }

    #[test]
    fn a_freed_lists_place_and_words_are_used_again() {
        let store = store::<32, 64>();
        let keep = |n: u64| store.keep([n, n].into_iter(), 0).unwrap();
        let mut places = Vec::from_iter((0..32).map(|n| keep(n).0));
        for n in 32..200 {
            store.free(places[n as usize - 32]);
            assert_eq!(store.find([n - 32; 2].into_iter(), 0), None);
            assert!((n - 31..n).all(|old| keep(old) == (places[old as usize], false)));
            places.push(keep(n).0);
        }
        assert_eq!(store.count(), 32);
    }

    #[test]
    fn lists_that_hash_alike_are_told_apart() {
        let (store, lists) = (store::<64, 64>(), [[1, mix(0, 2)], [2, mix(0, 1)]]);
        let [hashes, places] = [
            lists.map(|list| list.into_iter().fold(0, mix)),
            lists.map(|list| store.keep(list.into_iter(), 0).unwrap().0 as u64),
        ];
        assert!(hashes[0] == hashes[1] && places[0] != places[1]);
    }

    #[test]
    fn a_full_store_refuses_and_keeps_what_it_has() {
        let (few_words, few_places) = (store::<64, 10>(), store::<32, 1000>());
        let kept = (0..100).filter_map(|n| Some((n, few_words.keep([n].into_iter(), 2)?.0)));
        let firsts: Vec<_> = kept.map(|(n, at)| (n, few_words.get(at).unwrap()[0].get())).collect();
        assert_eq!(firsts, [(0, 0), (1, 1), (2, 2)]);
        assert_eq!((0..100).filter_map(|n| few_places.keep([n].into_iter(), 2)).count(), 32);
    }
}
