//! The process and its threads. All code that a simulation runs takes them from here, so that the simulation can put
//! its own in their place and replay a run exactly.

use std::io;

use shardvol_format::environment::simulated;

/// This process, as `HOST:PID`.
pub fn process_name() -> String {
    let real = || format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), std::process::id());
    simulated(|_| String::new()).unwrap_or_else(real)
}

/// Runs work that must not hold up the thread that serves the network.
pub async fn blocking<T: Send + 'static, E: From<io::Error> + Send + 'static>(
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    let Some(delay) = simulated(|environment| environment.delay()) else {
        return tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?;
    };
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
    work()
}

/// The same for long work that nobody waits for. It gets about a tenth of a core that others want too.
pub async fn unhurried<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    if simulated(|_| ()).is_some() {
        return blocking(work).await;
    }
    // A thread cannot get its priority back, so this is none of the pool's.
    let (done, outcome) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().name("unhurried".to_owned()).spawn(move || {
        let _as_far_as_allowed = rustix::process::nice(10);
        let _unless_cancelled = done.send(work());
    })?;
    outcome.await.map_err(io::Error::other)?
}

#[cfg(test)]
mod tests {
    use rustix::process::getpriority_process;

    use super::*;

    #[tokio::test]
    async fn unhurried_work_lowers_no_priority_but_its_own() {
        let priority = || Ok(getpriority_process(None)?);
        let own = priority().unwrap();
        assert_eq!(unhurried(priority).await.unwrap(), (own + 10).min(19));
        assert_eq!([priority().unwrap(), blocking(priority).await.unwrap()], [own; 2]);
    }
}
