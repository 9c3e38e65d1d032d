//! What a node's HTTP port answers. No request changes anything.

mod connections;

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, X_CONTENT_TYPE_OPTIONS};
use axum::http::{Method, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use serde::Serialize;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::time::Instant;

use crate::{Level, Monitor, metrics, page, upkeep};

/// A name that slipped through unescaped could neither run a script nor fetch from elsewhere.
const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; \
                      img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The host names that a request may carry besides `localhost`, or `None` for any.
type Names = Option<Arc<[String]>>;

impl Monitor {
    /// Answers until it is cancelled. Over loopback, a request's host must be an address or one of `names`.
    pub async fn serve_http(self, listener: TcpListener, names: Vec<String>) {
        let routes = Router::new()
            .route("/", get(status_page))
            .route("/live.js", get(async || ([(CONTENT_TYPE, "text/javascript")], page::SCRIPT)))
            .route("/status.json", get(status))
            .route("/metrics", get(scrape))
            .route("/health", get(health))
            .route("/ready", get(ready))
            .fallback(async || (StatusCode::NOT_FOUND, "Try /, /status.json, /metrics, /health or /ready.\n"))
            .with_state(self);
        let guarded = |names: Names| routes.clone().layer(from_fn_with_state(names, guard));
        connections::serve(listener, guarded(Some(names.into())), guarded(None)).await;
    }
}

/// Any web site can point a name of its own at loopback, and then read what is served there as its own.
/// It cannot make the browser send another name, or a bare address.
fn is_own(host: &str, names: &[String]) -> bool {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
        _ => host,
    };
    let is = |own: &str| own.trim_end_matches('.').eq_ignore_ascii_case(name.trim_end_matches('.'));
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() || is("localhost") || names.iter().any(|own| is(own))
}

async fn guard(State(names): State<Names>, request: Request, next: Next) -> Response {
    // A browser always sends a host, and some health checkers send none.
    let is_welcome = names.is_none_or(|names| {
        request.headers().get_all(HOST).iter().all(|host| host.to_str().is_ok_and(|host| is_own(host, &names)))
    });
    let response = if !is_welcome {
        let text = "That host name is not this node's. Use localhost or an address, or add it with --http-host.\n";
        (StatusCode::MISDIRECTED_REQUEST, text).into_response()
    } else if ![Method::GET, Method::HEAD].contains(request.method()) {
        (StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, "GET, HEAD")], "This port is read-only; use GET.\n").into_response()
    } else {
        next.run(request).await
    };
    let headers = [(CONTENT_SECURITY_POLICY, POLICY), (X_CONTENT_TYPE_OPTIONS, "nosniff"), (CACHE_CONTROL, "no-store")];
    (headers, response).into_response()
}

fn answer(is_well: bool, body: &impl Serialize) -> Response {
    let status = if is_well { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    match serde_json::to_string_pretty(body) {
        Ok(text) => (status, [(CONTENT_TYPE, "application/json")], text + "\n").into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

async fn status_page(State(monitor): State<Monitor>) -> Html<String> {
    let overview = monitor.overview().await;
    let charts = monitor.0.history.lock().draw(Instant::now());
    Html(page::render(&overview, &monitor.node(), &charts))
}

async fn status(State(monitor): State<Monitor>) -> Response {
    answer(true, &upkeep::as_json(&*monitor.overview().await))
}

async fn scrape(State(monitor): State<Monitor>) -> Response {
    let text = metrics::render(monitor.overview().await, monitor.node(), monitor.0.latency.clone());
    text.map(|text| ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text))
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        .into_response()
}

async fn health(State(monitor): State<Monitor>) -> Response {
    let report = &monitor.overview().await.report;
    let body = json!({ "verdict": report.verdict, "summary": report.summary, "problems": report.problems });
    answer(report.verdict < Level::Danger, &body)
}

async fn ready(State(monitor): State<Monitor>) -> Response {
    let offline = monitor.bricks_out_of_service();
    answer(offline.is_empty(), &json!({ "ready": offline.is_empty(), "bricks_offline": offline }))
}

#[cfg(test)]
mod tests {
    use super::is_own;

    #[test]
    fn only_addresses_and_known_names_are_our_own() {
        let names = ["node1".to_owned()];
        for host in ["localhost", "LocalHost.:80", "127.0.0.1:24080", "[::1]", "[::1]:8080", "10.0.0.1", "Node1:9"] {
            assert!(is_own(host, &names), "{host}");
        }
        for host in ["", "other.invalid", "localhost.other.invalid:80", "127.0.0.1.other.invalid", "node1.invalid"] {
            assert!(!is_own(host, &names), "{host}");
        }
    }
}
