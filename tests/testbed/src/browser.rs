//! Headless Chromium, driven over its debugging pipe.

use std::{
    io::{self, BufRead, BufReader, PipeReader, PipeWriter, Write},
    os::fd::AsRawFd,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::{Lab, Process, command, wait_for};

/// One page.
pub struct Browser {
    _process: Process,
    commands: PipeWriter,
    answers: BufReader<PipeReader>,
    session: Option<Value>,
    last_id: u64,
}

impl Browser {
    /// Begins to load `url`.
    pub fn open(lab: &Lab, url: &str) -> Self {
        let [(its_commands, commands), (answers, its_answers)] =
            [(); 2].map(|()| io::pipe().unwrap());
        // It wants the pipes as descriptors 3 and 4, and cannot sandbox itself as root.
        let script = format!(
            "exec chromium --headless --no-sandbox --disable-gpu --no-proxy-server --disable-background-networking \
             --remote-debugging-pipe --user-data-dir={}/chromium 3<&0 4>/proc/{}/fd/{} </dev/null",
            lab.dir().display(),
            std::process::id(),
            its_answers.as_raw_fd(),
        );
        let process =
            lab.spawn("chromium", command("sh").args(["-c", &script]).stdin(its_commands));
        // Once it has its own end of the pipe, ours can go, so that its death is noticed.
        crate::wait_until("Chromium to start", || {
            std::fs::exists(format!("/proc/{}/fd/4", process.id())).unwrap()
        });
        drop(its_answers);
        let mut browser = Self {
            _process: process,
            commands,
            answers: BufReader::new(answers),
            session: None,
            last_id: 0,
        };
        let target =
            browser.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].take();
        browser.session =
            Some(
                browser.call("Target.attachToTarget", json!({"targetId": target, "flatten": true}))
                    ["sessionId"]
                    .take(),
            );
        browser.call(
            "Emulation.setDeviceMetricsOverride",
            json!({"width": 1280, "height": 680, "deviceScaleFactor": 1, "mobile": false}),
        );
        browser.call("Page.navigate", json!({"url": url}));
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut request = json!({"id": self.last_id, "method": method, "params": params});
        self.session.iter().for_each(|session| request["sessionId"] = session.clone());
        self.commands.write_all(format!("{request}\0").as_bytes()).unwrap();
        let mut messages = (&mut self.answers)
            .split(0)
            .map(|bytes| serde_json::from_slice::<Value>(&bytes.unwrap()).unwrap());
        messages.find(|message| message["id"] == self.last_id).expect("Chromium has ended")["result"].take()
    }

    /// The value of an expression in JavaScript; null if it fails.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let parameters = json!({"expression": expression, "returnByValue": true});
        self.call("Runtime.evaluate", parameters)["result"]["value"].take()
    }

    /// Waits until the text of the element with this `id` holds `text`, and returns all of it.
    #[track_caller]
    pub fn wait_for_text(&mut self, id: &str, text: &str) -> String {
        let expression = format!(
            "(element => element.innerText ?? element.textContent)(document.getElementById('{id}'))"
        );
        wait_for(&format!("`{text}` in #{id}"), || {
            self.evaluate(&expression).as_str().filter(|all| all.contains(text)).map(Into::into)
        })
    }

    /// In PNG.
    pub fn screenshot(&mut self) -> Vec<u8> {
        BASE64_STANDARD
            .decode(self.call("Page.captureScreenshot", json!({}))["data"].as_str().unwrap())
            .unwrap()
    }
}
