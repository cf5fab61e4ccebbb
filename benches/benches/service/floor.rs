//! The floor: hyper, one RS256 check and one group-committed record. It has no keys, no rules and no limits.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, mpsc};
use std::{env, thread};

use anyhow::{Context, Result, anyhow};
use aws_lc_rs::signature::{ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use keytrail_testbed::Scratch;
use serde::Deserialize;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use crate::usage::Process;
use crate::wire::Target;
use crate::workload::UNWRAPPED;

/// About the size of a decision.
const RECORD_BYTES: usize = 600;

/// This program, run again as the floor. It ends with its standard input.
pub(crate) struct Floor {
    child: Child,
    pub(crate) target: Target,
    scratch: Scratch,
}

struct Server {
    key: ParsedPublicKey,
    records: mpsc::Sender<Record>,
}

type Record = (Vec<u8>, oneshot::Sender<()>);

impl Floor {
    pub(crate) fn start(jwk: &Value) -> Result<Self> {
        let scratch = Scratch::create();
        fs::write(scratch.path().join("key.json"), jwk.to_string())?;
        let mut command = Command::new(env::current_exe()?);
        command.arg("--floor").arg(scratch.path()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let (mut child, mut port) = (command.spawn()?, String::new());
        BufReader::new(child.stdout.take().context("the floor has no output")?).read_line(&mut port)?;
        Ok(Self { child, target: Target::plain(port.trim().parse()?), scratch })
    }

    pub(crate) fn process(&self) -> Process {
        Process(self.child.id())
    }

    /// Gives the number of records that it wrote.
    pub(crate) fn stop(mut self) -> Result<usize> {
        self.child.wait()?;
        Ok(fs::metadata(self.scratch.path().join("records"))?.len() as usize / RECORD_BYTES)
    }
}

pub(crate) fn parse_key(jwk: &Value) -> Result<ParsedPublicKey> {
    let number = |name: &str| URL_SAFE_NO_PAD.decode(jwk[name].as_str().unwrap_or_default());
    let components = RsaPublicKeyComponents { n: number("n")?, e: number("e")? };
    components.to_parsed_public_key(&RSA_PKCS1_2048_8192_SHA256).map_err(|_| anyhow!("it is not an RSA key"))
}

/// What a token's signature covers, and the signature.
pub(crate) fn split_token(token: &str) -> Result<(&[u8], Vec<u8>)> {
    let (message, signature) = token.rsplit_once('.').context("it is not a token")?;
    Ok((message.as_bytes(), URL_SAFE_NO_PAD.decode(signature)?))
}

pub(crate) fn serve(dir: &Path) -> Result<()> {
    let key = parse_key(&serde_json::from_slice(&fs::read(dir.join("key.json"))?)?)?;
    let (file, (records, queue)) = (File::create(dir.join("records"))?, mpsc::channel());
    thread::spawn(move || commit_in_groups(file, &queue));
    let runtime = tokio::runtime::Runtime::new()?;
    let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))?;
    println!("{}", listener.local_addr()?.port());
    runtime.spawn(accept(listener, Arc::new(Server { key, records })));
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}

async fn accept(listener: TcpListener, server: Arc<Server>) -> io::Result<()> {
    loop {
        let ((stream, _), server) = (listener.accept().await?, Arc::clone(&server));
        stream.set_nodelay(true)?;
        let service = service_fn(move |request| answer(Arc::clone(&server), request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn answer(server: Arc<Server>, request: Request<Incoming>) -> Result<Response<Full<Bytes>>> {
    #[derive(Deserialize)]
    struct Fields<'a> {
        authorization: &'a str,
    }
    let body = request.into_body().collect().await?.to_bytes();
    let (message, signature) = split_token(serde_json::from_slice::<Fields<'_>>(&body)?.authorization)?;
    server.key.verify_sig(message, &signature).map_err(|_| anyhow!("the signature is wrong"))?;
    let (mut record, (done, durable)) = (message.to_vec(), oneshot::channel());
    record.resize(RECORD_BYTES, b'\n');
    server.records.send((record, done))?;
    durable.await?;
    Ok(Response::new(UNWRAPPED.as_str().into()))
}

fn commit_in_groups(mut file: File, queue: &mpsc::Receiver<Record>) -> io::Result<()> {
    while let Ok(first) = queue.recv() {
        let (records, waiting): (Vec<_>, Vec<_>) = [first].into_iter().chain(queue.try_iter()).unzip();
        file.write_all(&records.concat())?;
        file.sync_data()?;
        waiting.into_iter().for_each(|done| _ = done.send(()));
    }
    Ok(())
}
