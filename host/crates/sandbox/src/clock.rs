use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// The time that an instance has spent in calls.
#[derive(Default)]
pub(crate) struct Clock(Mutex<Times>);

#[derive(Default)]
struct Times {
    spent: Duration,
    running_since: Option<Instant>,
    /// What `spent` may reach in this call.
    deadline: Duration,
}

impl Clock {
    fn times(&self) -> MutexGuard<'_, Times> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn spent(&self) -> Duration {
        let times = self.times();
        times.spent + times.running_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Allows `timeout` from now on, but no more than `total` in all.
    pub(crate) fn allow(&self, timeout: Duration, total: Duration) {
        self.times().deadline = self.spent().saturating_add(timeout).min(total);
    }

    pub(crate) fn left(&self) -> Duration {
        let spent = self.spent();
        self.times().deadline.saturating_sub(spent)
    }

    pub(crate) fn start(&self) {
        self.times().running_since = Some(Instant::now());
    }

    pub(crate) fn stop(&self) {
        let spent = self.spent();
        let mut times = self.times();
        (times.spent, times.running_since) = (spent, None);
    }

    /// Waits for something that is not the guest's doing.
    pub(crate) async fn excusing<T>(&self, wait: impl Future<Output = T>) -> T {
        self.stop();
        let result = wait.await;
        self.start();
        result
    }

    pub(crate) async fn expired(&self) {
        while !self.left().is_zero() {
            tokio::time::sleep(self.left()).await;
        }
    }
}
