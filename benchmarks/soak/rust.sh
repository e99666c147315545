# packages: rustc
cat > main.rs <<'END'
use std::{collections::HashMap, panic, process::Command, sync::mpsc, thread};

fn main() {
    let (sender, receiver) = mpsc::channel();
    for id in 0..4u64 {
        let sender = sender.clone();
        thread::spawn(move || (0..50_000).for_each(|i| sender.send(format!("{}é", i * id % 911)).unwrap()));
    }
    drop(sender);
    let mut counts: HashMap<String, usize> = HashMap::new();
    receiver.iter().for_each(|word| *counts.entry(word.to_uppercase()).or_default() += word.chars().count());
    let panicked = panic::catch_unwind(|| vec![1][counts.len()]).is_err();
    println!("{} {} {:?}", counts.values().sum::<usize>(), panicked, Command::new("true").status());
}
END
rustc --edition 2021 -O main.rs
./main
