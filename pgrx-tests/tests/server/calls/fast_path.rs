//! A client for the protocol's function call message, which libpq sends for `PQfn` and the `postgres` crate never does.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use livesample_tests::{Cluster, SqlState};

pub struct FastPath(UnixStream);

impl FastPath {
    pub fn connect(cluster: &Cluster) -> FastPath {
        const PROTOCOL_3: u32 = 3 << 16;
        let mut client = FastPath(UnixStream::connect(cluster.directory().join(".s.PGSQL.5432")).expect("a server"));
        client.exchange(b"", &[&PROTOCOL_3.to_be_bytes()[..], b"user\0postgres\0\0"].concat()).expect("a login");
        client
    }

    /// The arguments and the result are in text form.
    pub fn call(&mut self, function: u32, arguments: &[Option<String>]) -> Result<(), SqlState> {
        const TEXT: [u8; 2] = [0, 0];
        let mut body = [&function.to_be_bytes()[..], &TEXT, &(arguments.len() as u16).to_be_bytes()].concat();
        for argument in arguments {
            body.extend(argument.as_ref().map_or(-1, |text| text.len() as i32).to_be_bytes());
            body.extend(argument.iter().flat_map(|text| text.bytes()));
        }
        body.extend(TEXT);
        self.exchange(b"F", &body)
    }

    /// Sends a message, and reads the replies until the server is ready for the next.
    fn exchange(&mut self, tag: &[u8], body: &[u8]) -> Result<(), SqlState> {
        self.0.write_all(&[tag, &(body.len() as u32 + 4).to_be_bytes(), body].concat()).expect("a live server");
        let mut outcome = Ok(());
        loop {
            let mut header = [0; 5];
            self.0.read_exact(&mut header).expect("a live server");
            let [tag, length @ ..] = header;
            let mut reply = vec![0; u32::from_be_bytes(length) as usize - 4];
            self.0.read_exact(&mut reply).expect("a live server");
            match tag {
                b'Z' => return outcome,
                b'E' => {
                    let code = reply.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(b"C"));
                    outcome = Err(SqlState::from_code(&String::from_utf8_lossy(code.expect("a SQLSTATE"))));
                }
                _ => {}
            }
        }
    }
}
