//! Takes a JSON body's file and a file of terms, and prints the MB/s of CPU time at which it is
//! scanned: for personal data, for the terms, and for both. `e2e/bench/feature scan` runs it.

use std::error::Error;
use std::fs::read_to_string;
use std::hint::black_box;

use penstock_guard::{Blocklist, Redactor};
use penstock_snapshot::Pii;

const BYTES_A_ROUND: usize = 64 << 20;
const ROUNDS: usize = 3;

fn cpu_nanoseconds() -> Result<f64, Box<dyn Error>> {
    Ok(read_to_string("/proc/thread-self/schedstat")?
        .split(' ')
        .next()
        .unwrap_or_default()
        .parse()?)
}

/// Returns the speed in MB/s, as the median of the rounds.
fn speed(body: &str, scan: &dyn Fn(&str)) -> Result<f64, Box<dyn Error>> {
    let count = BYTES_A_ROUND.div_ceil(body.len());
    let mut speeds = [0.0; ROUNDS];
    for speed in &mut speeds {
        let before = cpu_nanoseconds()?;
        for _ in 0..count {
            scan(black_box(body));
        }
        *speed = (count * body.len()) as f64 * 1e3 / (cpu_nanoseconds()? - before);
    }
    speeds.sort_by(f64::total_cmp);
    Ok(speeds[ROUNDS / 2])
}

fn main() -> Result<(), Box<dyn Error>> {
    let files = std::env::args()
        .skip(1)
        .map(read_to_string)
        .collect::<Result<Vec<_>, _>>()?;
    let [body, terms] = &files[..] else {
        return Err("give a body's file and a file of terms".into());
    };
    let blocklist = Blocklist::new(&terms.lines().map(str::to_owned).collect::<Vec<_>>())
        .ok_or("there is no term")?;
    if blocklist.search(body) != Ok(None) {
        return Err("the search would end early".into());
    }
    let redactor = Redactor::new(&Pii::default(), b"salt");
    let values = speed(body, &|body| {
        drop(black_box(redactor.for_upstream("").json(body)))
    })?;
    let terms = speed(body, &|body| _ = black_box(blocklist.search(body)))?;
    println!(
        "{values:.0} {terms:.0} {:.0}",
        1.0 / (1.0 / values + 1.0 / terms)
    );
    Ok(())
}
