//! A server of our own on a free loopback port, and a client that is light enough to load it.

use serde_json::Value;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub fn wideband() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wideband"));
    command.env_remove("WIDEBAND_TOKEN");
    command
}

/// Killed when dropped.
pub struct Server {
    pub process: Child,
    pub address: String,
}

impl Server {
    pub fn start(model: &Path, flags: &str) -> Self {
        let mut command = wideband();
        command.arg("serve").arg(model).args(["--listen", "127.0.0.1:0"]).args(flags.split_whitespace());
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
        let address = lines.by_ref().find_map(|line| {
            let address = line.strip_prefix("listening on http://").map(str::to_owned);
            address.is_none().then(|| eprintln!("{line}"));
            address
        });
        std::thread::spawn(move || lines.for_each(|line| eprintln!("{line}")));
        Self { process, address: address.expect("the server starts") }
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

    pub fn terminate(mut self) {
        assert!(Command::new("kill").args(["-TERM", &self.process.id().to_string()]).status().unwrap().success());
        assert!(self.process.wait().unwrap().success());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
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
}

impl Client {
    pub fn connect(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self { stream: BufReader::new(stream), headers: String::new() })
    }

    pub fn send(&mut self, method: &str, path: &str, body: &str) -> io::Result<(u16, String)> {
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\n{}Content-Length: {}\r\n\r\n{body}",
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

    /// The reply to a request that must succeed.
    #[track_caller]
    pub fn ok(&mut self, method: &str, path: &str, body: impl ToString) -> Value {
        let (status, reply) = self.send(method, path, &body.to_string()).unwrap();
        assert_eq!(status, 200, "{method} {path}: {reply}");
        serde_json::from_str(&reply).unwrap()
    }
}
