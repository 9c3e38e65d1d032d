//! Takes HTTP connections, and bounds their number, their size and their time. Each carries one request.

use std::collections::VecDeque;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// One more ends the oldest, so clients that only hold connections open keep nobody out.
const MAX_CONNECTIONS: usize = 64;
/// For a request's line and headers. Browsers send all the cookies of `localhost`.
const MAX_HEAD: usize = 32 << 10;
const HEAD_PATIENCE: Duration = Duration::from_secs(5);
/// For the request, the slowest report, and reading the answer.
const LIFE: Duration = Duration::from_secs(30);
/// After a failure such as a lack of file descriptors, which would come again at once.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub(super) async fn serve(listener: TcpListener, over_loopback: Router, otherwise: Router) {
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(RETRY_PAUSE).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            let _its_socket_is_closed = oldest.await;
        }
        let is_remote = stream.local_addr().is_ok_and(|own| !own.ip().to_canonical().is_loopback());
        open.push_back(tokio::spawn(converse(stream, if is_remote { &otherwise } else { &over_loopback }.clone())));
    }
}

async fn converse(stream: TcpStream, routes: Router) {
    let mut server = http1::Builder::new();
    server.keep_alive(false).max_buf_size(MAX_HEAD).timer(TokioTimer::new()).header_read_timeout(HEAD_PATIENCE);
    // As `printf | nc` does, a client may close its side once it has asked.
    server.half_close(true);
    let connection = server.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    if let Ok(Err(error)) = timeout(LIFE, connection).await {
        tracing::debug!(%error, "an HTTP connection ended early");
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// The clock jumps whenever all tasks wait, so this takes no time.
    #[tokio::test(start_paused = true)]
    async fn a_client_that_does_not_read_its_answer_is_dropped() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        client.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        let (stream, length) = (listener.accept().await.unwrap().0, 64 << 20);
        stream.readable().await.unwrap();
        converse(stream, Router::new().fallback(move || async move { vec![0u8; length] })).await;
        let mut answer = Vec::new();
        client.read_to_end(&mut answer).await.unwrap();
        assert!(answer.starts_with(b"HTTP/1.1 200") && answer.len() < length);
    }
}
