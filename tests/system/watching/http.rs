//! A plain HTTP client, which can also send what a proper one would not.

use std::io::{Read, Write};
use std::net::TcpStream;

/// The status and the body of the answer.
pub fn exchange(address: &str, request: &str) -> (u16, String) {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), Vec::new());
    // A server that refuses a request before its end resets the connection.
    let outcome = (stream.write_all(request.as_bytes()), stream.read_to_end(&mut answer));
    let answer = String::from_utf8(answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no answer: {outcome:?}"));
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

pub fn get(address: &str, path: &str) -> (u16, String) {
    exchange(address, &format!("GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n"))
}

/// The value of a metric's first series.
pub fn metric(address: &str, name: &str) -> Option<f64> {
    let text = get(address, "/metrics").1;
    let sample = text.lines().find(|line| line.split(['{', ' ']).next() == Some(name))?;
    Some(sample.rsplit(' ').next().unwrap().parse().unwrap())
}
