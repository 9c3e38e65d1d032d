//! Chromium with no window, driven over the pipes of its DevTools protocol.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Stdio};

use serde_json::{Value, json};

use crate::harness::{command, eventually};

/// It takes its orders on descriptor 3 and answers on 4. Its sandbox does not run as root.
const START: &str = "exec chromium --headless --remote-debugging-pipe --no-sandbox --no-zygote --disable-gpu \
                     --disable-background-networking --disable-component-update --no-proxy-server --no-first-run \
                     --user-data-dir=\"$HOME\" about:blank 3<&0 4>&1 </dev/null >\"$HOME.log\" 2>&1";

pub struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    calls: u64,
    /// That of the page, once it is open.
    session: Option<Value>,
}

impl Browser {
    /// It keeps its files in `home`.
    pub fn open(home: &Path, url: &str) -> Self {
        fs::create_dir(home).unwrap();
        let mut chromium = command("sh");
        chromium.args(["-c", START]).env("HOME", home).env_remove("XDG_CONFIG_HOME").env_remove("XDG_CACHE_HOME");
        chromium.env("DBUS_SESSION_BUS_ADDRESS", "disabled:").env("DBUS_SYSTEM_BUS_ADDRESS", "disabled:");
        let mut process = chromium.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, answers, calls: 0, session: None };
        let page = browser.call("Target.createTarget", &json!({ "url": url }))["targetId"].take();
        let mut attached = browser.call("Target.attachToTarget", &json!({ "targetId": page, "flatten": true }));
        browser.session = Some(attached["sessionId"].take());
        browser
    }

    /// Its result, which is null if it has failed.
    fn call(&mut self, method: &str, parameters: &Value) -> Value {
        self.calls += 1;
        let mut call = json!({ "id": self.calls, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        self.process.stdin.as_mut().unwrap().write_all(format!("{call}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium has ended, or is not installed");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.calls {
                return message["result"].take();
            }
        }
    }

    /// The value of a JavaScript expression, in which `$` finds an element.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let expression = format!("($ => {expression})(selector => document.querySelector(selector))");
        self.call("Runtime.evaluate", &json!({ "expression": expression }))["result"]["value"].take()
    }

    #[track_caller]
    pub fn await_true(&mut self, expression: &str) {
        eventually(expression, || self.evaluate(expression) == true);
    }
}

/// Waiting closes the pipe, on which Chromium ends.
impl Drop for Browser {
    fn drop(&mut self) {
        let _ended_already = self.process.wait();
    }
}
