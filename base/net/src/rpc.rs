//! How long a caller waits for an answer.

use std::time::Duration;

use shardvol_format::RpcError;

/// Runs `work`, which waits on `address`, for at most `deadline`.
pub(crate) async fn within<T>(
    deadline: Duration,
    address: &str,
    work: impl Future<Output = Result<T, RpcError>>,
) -> Result<T, RpcError> {
    let late = |_| RpcError::TimedOut { address: address.to_owned(), seconds: deadline.as_secs() };
    tokio::time::timeout(deadline, work).await.map_err(late)?
}

/// Runs `work`, which waits on `address`. After each `silence` it asks whether that still `answers`,
/// so a peer that is dead or frozen is given up early, and one that is busy is waited for.
pub async fn while_answering<T, F: Future<Output = bool>>(
    address: &str,
    silence: Duration,
    answers: impl Fn() -> F,
    work: impl Future<Output = T>,
) -> Result<T, RpcError> {
    let silent = async {
        tokio::time::sleep(silence).await;
        while answers().await {
            tokio::time::sleep(silence).await;
        }
    };
    tokio::select! {
        biased;
        outcome = work => Ok(outcome),
        () = silent => Err(RpcError::no_answer(address)),
    }
}
