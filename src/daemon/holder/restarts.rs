//! Decides how soon a dead server is replaced, and when a program is given up on.

use std::time::{Duration, Instant};

/// Servers that die in a row without progress use this up: 5 that fail by themselves, or 20 that are killed.
const BUDGET: u32 = 20;
const COST_OF_A_FAILURE: u32 = 4;
/// A server that has lived this long shows that its program is sound.
const SOUND_UPTIME: Duration = Duration::from_secs(10);
/// After this many failures in a row, a program that a reload brought is suspect, even if it made progress.
const SUSPECT_FAILURES: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// Readers wait through a pause.
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// How a server's life went. The default is that of one that could not be started.
#[derive(Clone, Copy, Default)]
pub(super) struct ServerLife {
    pub(super) uptime: Duration,
    pub(super) has_made_progress: bool,
    pub(super) was_killed: bool,
}

#[derive(Default)]
pub(super) struct RestartPolicy {
    spent_budget: u32,
    /// The servers that have failed by themselves since the last sound one.
    failures: u32,
    resume_at: Option<Instant>,
}

impl RestartPolicy {
    /// Notes a server that has done its work, and has left because it was asked to.
    pub(super) fn note_retirement(&mut self) {
        *self = Self::default();
    }

    /// Notes a death, and returns the pause before the next server. A machine that is short of memory or of processes
    /// may have some again by then.
    pub(super) fn note_death(&mut self, life: ServerLife) -> Duration {
        if life.has_made_progress {
            self.spent_budget = 0;
        } else {
            self.spent_budget += if life.was_killed { 1 } else { COST_OF_A_FAILURE };
        }
        if life.has_made_progress && life.uptime > SOUND_UPTIME {
            self.failures = 0;
        }
        // A kill from outside says nothing against the program.
        let mut pause = Duration::ZERO;
        if !life.was_killed {
            let doublings = self.failures.checked_sub(1);
            pause = doublings.map_or(pause, |doublings| LONGEST_PAUSE.min(FIRST_PAUSE * (1 << doublings.min(8))));
            self.failures = self.failures.saturating_add(1);
        }
        self.resume_at = Some(Instant::now() + pause);
        pause
    }

    /// Returns when the pause ends, while there is one.
    pub(super) fn paused_until(&self) -> Option<Instant> {
        self.resume_at.filter(|time| *time > Instant::now())
    }

    pub(super) fn is_hopeless(&self) -> bool {
        self.spent_budget >= BUDGET
    }

    pub(super) fn is_suspect(&self) -> bool {
        self.is_hopeless() || self.failures >= SUSPECT_FAILURES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_after_good_work_bring_growing_pauses_and_no_end() {
        let (mut policy, life) =
            (RestartPolicy::default(), ServerLife { has_made_progress: true, ..Default::default() });
        let pauses = [(); 8].map(|()| policy.note_death(life).as_millis());
        assert_eq!(pauses, [0, 100, 200, 400, 800, 1600, 3000, 3000]);
        assert!(policy.is_suspect() && !policy.is_hopeless());
        assert_eq!(policy.note_death(ServerLife { uptime: 2 * SOUND_UPTIME, ..life }), Duration::ZERO);
    }

    #[test]
    fn five_failures_or_twenty_kills_without_progress_are_hopeless() {
        for (was_killed, count) in [(false, 5), (true, 20)] {
            let mut policy = RestartPolicy::default();
            for _ in 0..count {
                assert!(!policy.is_hopeless());
                policy.note_death(ServerLife { was_killed, ..ServerLife::default() });
            }
            assert!(policy.is_hopeless());
        }
    }
}
