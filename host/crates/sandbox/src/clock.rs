use std::time::{Duration, Instant};

use parking_lot::Mutex;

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
    pub(crate) fn spent(&self) -> Duration {
        let times = self.0.lock();
        times.spent
            + times
                .running_since
                .map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Allows `timeout` from now on, but no more than `total` in all.
    pub(crate) fn allow(&self, timeout: Duration, total: Duration) {
        self.0.lock().deadline = self.spent().saturating_add(timeout).min(total);
    }

    pub(crate) fn left(&self) -> Duration {
        let spent = self.spent();
        self.0.lock().deadline.saturating_sub(spent)
    }

    pub(crate) fn start(&self) {
        self.0.lock().running_since = Some(Instant::now());
    }

    pub(crate) fn stop(&self) {
        let spent = self.spent();
        let mut times = self.0.lock();
        times.spent = spent;
        times.running_since = None;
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
