//! The numbers that processes share.

use livesample_core::memo::Memo;
use livesample_core::{Word, random};
use rand::Rng;

fn words(count: usize) -> Vec<Word> {
    (0..count).map(|_| Word::default()).collect()
}

#[test]
fn an_empty_memo_has_nothing_and_a_zero_is_a_value() {
    let words = words(8);
    let memo = Memo(&words);
    assert_eq!([0, 1, u64::MAX].map(|key| memo.get(key)), [None; 3]);
    memo.set(0, 0.0);
    assert_eq!(memo.get(0), Some(0.0));
    memo.set(0, 2.5);
    assert_eq!(memo.get(0), Some(2.5));
}

#[test]
fn a_key_gets_its_own_value_or_none() {
    let words = words(64);
    let memo = Memo(&words);
    let mut rng = random::seeded(1);
    let keys: Vec<u64> = (0..1000).map(|_| rng.random()).collect();
    for (value, &key) in keys.iter().enumerate() {
        memo.set(key, value as f32);
        assert_eq!(memo.get(key), Some(value as f32));
    }
    let kept: Vec<_> = keys.iter().enumerate().filter_map(|(value, &key)| Some((value, memo.get(key)?))).collect();
    assert_eq!(kept.len(), words.len());
    assert!(kept.iter().all(|&(value, found)| found == value as f32));
}

#[test]
fn writers_of_one_word_never_mix_a_key_with_another_s_value() {
    let words = words(1);
    let memo = Memo(&words);
    std::thread::scope(|scope| {
        for number in 1..=3u8 {
            scope.spawn(move || {
                let key = u64::from(number) << 40;
                for _ in 0..100_000 {
                    memo.set(key, number.into());
                    assert!(memo.get(key).is_none_or(|value| value == f32::from(number)));
                }
            });
        }
    });
}
