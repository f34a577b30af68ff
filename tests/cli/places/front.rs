//! Stands before the S3 server, and behaves as real stores do where the emulator does not.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use super::kinds::Store;

/// Given a request's first line and its headers, it may answer in the server's place.
type Rule = dyn Fn(&str) -> Option<String> + Send + Sync;

#[derive(Clone, Default)]
pub struct Front {
    rule: Arc<Mutex<Option<Arc<Rule>>>>,
    /// The first line of each request.
    seen: Arc<Mutex<Vec<String>>>,
}

pub fn answer(status: &str, body: &str) -> Option<String> {
    Some(format!(
        "HTTP/1.1 {status}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    ))
}

/// Its message quotes the signed request, as S3's does.
pub fn failure(status: &str, code: &str) -> Option<String> {
    answer(
        status,
        &format!("<Error><Code>{code}</Code><Message>Signature=s3cret</Message></Error>"),
    )
}

impl Front {
    pub fn and_bucket() -> (Front, Store) {
        let front = Front::default();
        let store = Store::bucket_behind(|server| front.listen(server.to_owned()));
        (front, store)
    }

    fn listen(&self, server: String) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let front = self.clone();
        std::thread::spawn(move || {
            for caller in listener.incoming().flatten() {
                let front = front.clone();
                let server = server.clone();
                std::thread::spawn(move || front.serve(caller, &server));
            }
        });
        address
    }

    /// The server closes each connection after one request.
    fn serve(&self, mut caller: TcpStream, server: &str) -> std::io::Result<()> {
        let mut reader = BufReader::new(caller.try_clone()?);
        let mut head = String::new();
        while reader.read_line(&mut head)? > 2 {}
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        reader.read_exact(&mut body)?;

        self.seen
            .lock()
            .unwrap()
            .extend(head.lines().next().map(str::to_owned));
        let rule = self.rule.lock().unwrap().clone();
        if let Some(answer) = rule.and_then(|rule| rule(&head)) {
            return caller.write_all(answer.as_bytes());
        }

        let mut server = TcpStream::connect(server)?;
        server.write_all(&[head.as_bytes(), &body].concat())?;
        std::io::copy(&mut server, &mut caller).map(drop)
    }

    pub fn set(&self, rule: impl Fn(&str) -> Option<String> + Send + Sync + 'static) {
        *self.rule.lock().unwrap() = Some(Arc::new(rule));
    }

    /// Those since it was last asked.
    pub fn requests(&self) -> Vec<String> {
        std::mem::take(&mut self.seen.lock().unwrap())
    }
}
