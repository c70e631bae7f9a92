//! Tries alternatives one after another, without giving up on a slow one.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};

/// Returns the first success and drops the other attempts, or else every failure.
///
/// `next` gives an attempt and its head start. It is called again when that attempt has failed or
/// its head start is over, until it has no more.
pub(in crate::net) async fn race<T, E, F: Future<Output = Result<T, E>>>(
    mut next: impl FnMut() -> Option<(F, Duration)>,
) -> Result<T, Vec<E>> {
    let (mut running, mut failures) = (Vec::<Option<Pin<Box<F>>>>::new(), Vec::new());
    let (mut head_start, mut more) = (Box::pin(sleep(Duration::ZERO)), true);
    poll_fn(|cx| {
        loop {
            for slot in &mut running {
                match slot.as_mut().map(|attempt| attempt.as_mut().poll(cx)) {
                    Some(Poll::Ready(Ok(won))) => return Poll::Ready(Ok(won)),
                    Some(Poll::Ready(Err(failure))) => {
                        *slot = None;
                        failures.push(failure);
                    }
                    _ => {}
                }
            }
            if !more && failures.len() == running.len() {
                return Poll::Ready(Err(std::mem::take(&mut failures)));
            }
            let latest_runs = running.last().is_some_and(Option::is_some);
            if !more || latest_runs && head_start.as_mut().poll(cx).is_pending() {
                return Poll::Pending;
            }
            match next() {
                Some((attempt, time)) => {
                    running.push(Some(Box::pin(attempt)));
                    head_start.as_mut().reset(Instant::now() + time);
                }
                None => more = false,
            }
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each attempt takes some milliseconds and succeeds or not. Gives the outcome, the time, and
    /// how many were started.
    async fn run(attempts: &[(u64, bool)]) -> (Result<usize, Vec<usize>>, u128, usize) {
        let (start, mut started) = (Instant::now(), 0);
        let outcome = race(|| {
            let (number, &(millis, works)) = (started, attempts.get(started)?);
            started += 1;
            let attempt = async move {
                sleep(Duration::from_millis(millis)).await;
                works.then_some(number).ok_or(number)
            };
            Some((attempt, Duration::from_millis(250)))
        });
        (outcome.await, start.elapsed().as_millis(), started)
    }

    #[tokio::test(start_paused = true)]
    async fn failure_costs_no_wait_and_silence_only_the_head_start() {
        assert_eq!(run(&[(200, true), (1, true)]).await, (Ok(0), 200, 1));
        assert_eq!(run(&[(5, false), (10, true)]).await, (Ok(1), 15, 2));
        assert_eq!(
            run(&[(20_000, false), (10, true), (1, true)]).await,
            (Ok(1), 260, 2)
        );
        assert_eq!(run(&[(900, true), (10, false)]).await, (Ok(0), 900, 2));
        assert_eq!(
            run(&[(900, false), (10, false)]).await,
            (Err(vec![1, 0]), 900, 2)
        );
    }
}
