//! A server of our own on a free loopback port, and a client that is light enough to load it.
#![allow(dead_code, reason = "the benchmark shares this file, and uses a part")]

use serde_json::Value;
use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub fn wideband() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wideband"));
    let is_setting = |name: &str| name.starts_with("PG") || name.starts_with("WIDEBAND_") && name != "WIDEBAND_KERNEL";
    for (name, _) in std::env::vars().filter(|(name, _)| is_setting(name)) {
        command.env_remove(name);
    }
    command
}

/// Killed when dropped.
pub struct Server {
    pub process: Child,
    pub address: String,
    /// All that it has written to standard error.
    pub log: Arc<Mutex<String>>,
}

impl Server {
    /// `place` is a model folder or a URL.
    pub fn start(place: impl AsRef<OsStr>, flags: &str) -> Self {
        Self::start_with(wideband(), place, flags)
    }

    pub fn start_with(mut command: Command, place: impl AsRef<OsStr>, flags: &str) -> Self {
        command.arg("serve").arg(place).args(["--listen", "127.0.0.1:0"]).args(flags.split_whitespace());
        let (mut process, log) = (command.stderr(Stdio::piped()).spawn().unwrap(), Arc::<Mutex<String>>::default());
        let (lines, kept) = (BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok), log.clone());
        let mut lines = lines.inspect(move |line| {
            kept.lock().unwrap().push_str(&format!("{line}\n"));
            (!line.contains("INFO") && !line.starts_with("listening")).then(|| eprintln!("{line}"));
        });
        let address =
            lines.find_map(|line| Some(line.split_once("listening on http://")?.1.split('"').next()?.to_owned()));
        std::thread::spawn(move || lines.for_each(drop));
        Self { process, address: address.expect("the server starts"), log }
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.address).unwrap()
    }

    pub fn metric(&self, name: &str) -> f64 {
        let text = self.client().send("GET", "/metrics", "").unwrap().1;
        text.lines().find_map(|line| line.strip_prefix(&format!("wideband_{name} "))?.parse().ok()).unwrap()
    }

    /// Waits until every decision has closed and been learned.
    pub fn settle(&self) {
        wait_until(|| self.metric("pending_decisions") == 0.0 && self.metric("learning_backlog") == 0.0);
    }

    /// Waits until every closed decision has been learned.
    pub fn settle_learning(&self) {
        wait_until(|| self.metric("learning_backlog") == 0.0);
    }

    pub fn has_logged(&self, text: &str) -> bool {
        self.log.lock().unwrap().contains(text)
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("kill").args([format!("-{name}"), self.process.id().to_string()]).status().unwrap().success()
        );
    }

    pub fn terminate(mut self) {
        self.signal("TERM");
        assert!(self.process.wait().unwrap().success());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let (true, Ok(Some(status)), Ok(log)) = (std::thread::panicking(), self.process.try_wait(), self.log.lock())
        {
            eprintln!("The server at {} had ended with {status}:\n{log}", self.address);
        }
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(120), "it did not happen");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// One kept-alive connection.
pub struct Client {
    stream: BufReader<TcpStream>,
    /// Extra header lines, each ended by CRLF.
    pub headers: String,
    pub host: &'static str,
}

impl Client {
    pub fn connect(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self { stream: BufReader::new(stream), headers: String::new(), host: "localhost" })
    }

    pub fn wait_at_most(self, time: Duration) -> io::Result<Self> {
        self.stream.get_ref().set_read_timeout(Some(time)).map(|()| self)
    }

    pub fn send(&mut self, method: &str, path: &str, body: &str) -> io::Result<(u16, String)> {
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: {}\r\n{}Content-Length: {}\r\n\r\n{body}",
            self.host,
            self.headers,
            body.len()
        );
        self.stream.get_mut().write_all(request.as_bytes())?;
        let (mut line, mut length) = (String::new(), 0);
        self.stream.read_line(&mut line)?;
        let status = line.get(9..12).and_then(|code| code.parse().ok()).ok_or(io::ErrorKind::UnexpectedEof)?;
        while line != "\r\n" {
            line.clear();
            if self.stream.read_line(&mut line)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            length =
                line.strip_prefix("content-length: ").and_then(|value| value.trim().parse().ok()).unwrap_or(length);
        }
        let mut body = vec![0; length];
        self.stream.read_exact(&mut body)?;
        Ok((status, String::from_utf8(body).map_err(io::Error::other)?))
    }

    pub fn status(&mut self, method: &str, path: &str, body: impl ToString) -> u16 {
        self.send(method, path, &body.to_string()).unwrap().0
    }

    /// The reply to a request that must succeed.
    #[track_caller]
    pub fn ok(&mut self, method: &str, path: &str, body: impl ToString) -> Value {
        let (status, reply) = self.send(method, path, &body.to_string()).unwrap();
        assert_eq!(status, 200, "{method} {path}: {reply}");
        serde_json::from_str(&reply).unwrap()
    }
}
