//! Headless Chromium, driven through the DevTools protocol over a pipe. It ends when the pipe closes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;
use std::{fs, thread};

use keytrail_testbed::{Scratch, eventually};
use serde_json::{Value, json};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --no-proxy-server --remote-debugging-pipe --window-size=1400,900";
const PATIENCE: Duration = Duration::from_secs(180);

pub(crate) struct Browser {
    child: Child,
    messages: Receiver<Value>,
    tab: Option<String>,
    calls: u64,
    /// What the browser has announced unasked.
    news: Vec<Value>,
    scratch: Scratch,
}

impl Browser {
    pub(crate) fn start() -> Self {
        let scratch = Scratch::create();
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"]);
        command
            .args(FLAGS.split_whitespace())
            .args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        command
            .arg(format!("--user-data-dir={}", scratch.path().join("profile").display()))
            .arg("about:blank");
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (output, (sender, messages)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        thread::spawn(move || {
            output
                .split(0)
                .map_while(Result::ok)
                .try_for_each(|it| sender.send(serde_json::from_slice(&it).unwrap()))
        });

        let downloads = json!({"behavior": "allow", "downloadPath": scratch.path()});
        let mut browser = Self { child, messages, tab: None, calls: 0, news: Vec::new(), scratch };
        browser.call("Browser.setDownloadBehavior", downloads);
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let tab =
            browser.call("Target.attachToTarget", json!({"targetId": target["targetId"], "flatten": true}));
        browser.tab = tab["sessionId"].as_str().map(Into::into);
        browser.call("Log.enable", json!({}));
        browser
    }

    /// Gives `null` if the browser refuses, as it does between two pages.
    pub(crate) fn call(&mut self, method: &str, params: Value) -> Value {
        const ABSENT: &str = "Chromium does not answer; install it with `apt-get install chromium`";
        self.calls += 1;
        let request = json!({"id": self.calls, "method": method, "params": params, "sessionId": self.tab});
        let request = keytrail_tests::changed(request, &json!({}));
        self.child.stdin.as_ref().unwrap().write_all(format!("{request}\0").as_bytes()).expect(ABSENT);
        loop {
            match self.messages.recv_timeout(PATIENCE).expect(ABSENT) {
                mut answer if answer["id"] == self.calls => return answer["result"].take(),
                other => self.news.push(other),
            }
        }
    }

    pub(crate) fn evaluate(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}))["result"]["value"].take()
    }

    pub(crate) fn visit(&mut self, url: &str) {
        self.navigate(|browser| drop(browser.call("Page.navigate", json!({"url": url}))));
    }

    /// Clicks with the mouse, and waits for the next page.
    pub(crate) fn follow(&mut self, selector: &str) {
        self.navigate(|browser| browser.click(selector));
    }

    pub(crate) fn fill(&mut self, selector: &str, text: &str) {
        self.click(selector);
        self.call("Input.insertText", json!({"text": text}));
    }

    /// Presses Enter, and waits for the next page.
    pub(crate) fn enter(&mut self) {
        self.navigate(|browser| browser.press("Enter", 13, "\r"));
    }

    pub(crate) fn press(&mut self, key: &str, code: u8, text: &str) {
        for kind in ["keyDown", "keyUp"] {
            let event = json!({"type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text});
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    /// Clicks, and gives the file that is saved.
    pub(crate) fn download(&mut self, selector: &str, ending: &str) -> std::path::PathBuf {
        self.click(selector);
        eventually("the download", || {
            let mut files = fs::read_dir(self.scratch.path()).unwrap().map(|entry| entry.unwrap().path());
            files.find(|path| path.to_str().unwrap().ends_with(ending) && path.metadata().unwrap().len() > 0)
        })
    }

    #[track_caller]
    pub(crate) fn text(&mut self, selector: &str) -> String {
        let text = self.evaluate(&format!("document.querySelector({}).innerText", json!(selector)));
        text.as_str().unwrap_or_else(|| panic!("there is no {selector}")).into()
    }

    pub(crate) fn count(&mut self, selector: &str) -> u64 {
        self.evaluate(&format!("document.querySelectorAll({}).length", json!(selector))).as_u64().unwrap()
    }

    /// Broken rules of the content security policy, and other faults of the pages so far.
    pub(crate) fn complaints(&self) -> Vec<&Value> {
        let entries =
            self.news.iter().filter(|it| it["method"] == "Log.entryAdded").map(|it| &it["params"]["entry"]);
        entries.filter(|entry| entry["level"] == "error").collect()
    }

    fn click(&mut self, selector: &str) {
        let place = self.evaluate(&format!(
            "{{ const it = document.querySelector({}); it.scrollIntoView({{block: 'center'}}); \
             const box = it.getClientRects()[0]; [box.x + box.width / 2, box.y + box.height / 2] }}",
            json!(selector)
        ));
        assert!(place.is_array(), "there is no {selector} in: {}", self.text("body"));
        for kind in ["mousePressed", "mouseReleased"] {
            let event =
                json!({"type": kind, "x": place[0], "y": place[1], "button": "left", "clickCount": 1});
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    fn navigate(&mut self, cause: impl FnOnce(&mut Self)) {
        self.evaluate("window.isOld = true");
        cause(self);
        let has_loaded = "!window.isOld && document.readyState == 'complete'";
        eventually("the next page", || (self.evaluate(has_loaded) == true).then_some(()));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.child.wait();
    }
}
