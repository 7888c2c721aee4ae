//! What a bucket's owner does to the Ceph server without seqbak.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use object_store::aws::{AwsAuthorizer, AwsCredential};

use crate::servers::{SECRET_KEY, s3_server};

/// Sends the owner's request, which must succeed, and returns the answer. `path` is percent-encoded.
fn request(
    service: &str,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> String {
    let answer = send("owner", service, method, path, headers, body);
    assert!(answer.starts_with("HTTP/1.1 2"), "{method} {path}: {answer}");
    answer
}

fn send(
    user: &str,
    service: &str,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> String {
    let server = s3_server();
    let mut builder = http::Request::builder().method(method).uri(format!("http://{server}{path}"));
    for &(name, value) in headers {
        builder = builder.header(name, value);
    }
    let mut request = builder.body(body.to_owned().into()).unwrap();
    let key = AwsCredential { key_id: user.into(), secret_key: SECRET_KEY.into(), token: None };
    AwsAuthorizer::new(&key, service, "us-east-1").try_authorize(&mut request, None).unwrap();

    let mut text = format!("{method} {path} HTTP/1.1\r\nHost: {server}\r\n");
    for (name, value) in request.headers() {
        text += &format!("{name}: {}\r\n", value.to_str().unwrap());
    }
    text += &format!("Content-Length: {}\r\nConnection: close\r\n\r\n{body}", body.len());
    let mut stream = TcpStream::connect(server).expect("the S3 server is down");
    stream.write_all(text.as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

/// The variables of temporary credentials for the owner.
pub fn temporary_credentials() -> Vec<(String, String)> {
    let form = [("content-type", "application/x-www-form-urlencoded")];
    let policy = r#"{"Version":"2012-10-17","Statement":[
        {"Effect":"Allow","Action":"sts:GetSessionToken","Resource":"*"}]}"#;
    let grant = "Action=PutUserPolicy&UserName=owner&PolicyName=tokens&PolicyDocument=";
    request("iam", "POST", "/", &form, &format!("{grant}{policy}"));
    let answer = request("sts", "POST", "/", &form, "Action=GetSessionToken&DurationSeconds=900");
    let variable = |name: &str, element: &str| {
        let (_, rest) = answer.split_once(&format!("<{element}>")).unwrap();
        let (value, _) = rest.split_once('<').unwrap();
        (name.to_owned(), value.to_owned())
    };
    vec![
        variable("AWS_ACCESS_KEY_ID", "AccessKeyId"),
        variable("AWS_SECRET_ACCESS_KEY", "SecretAccessKey"),
        variable("AWS_SESSION_TOKEN", "SessionToken"),
    ]
}

/// A fresh bucket of the user `owner`.
pub struct Bucket {
    pub name: String,
}

impl Bucket {
    pub fn new() -> Self {
        Self::with_headers(&[])
    }

    fn with_headers(headers: &[(&str, &str)]) -> Self {
        let name = format!("test-{:016x}", getrandom::u64().unwrap());
        request("s3", "PUT", &format!("/{name}"), headers, "");
        Self { name }
    }

    /// A versioned bucket in which nobody can delete a version for a day.
    pub fn with_object_lock() -> Self {
        let bucket = Self::with_headers(&[("x-amz-bucket-object-lock-enabled", "true")]);
        let rule = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule>\
                    <DefaultRetention><Mode>COMPLIANCE</Mode><Days>1</Days></DefaultRetention>\
                    </Rule></ObjectLockConfiguration>";
        request("s3", "PUT", &format!("/{}?object-lock", bucket.name), &[], rule);
        bucket
    }

    /// Sends a user's request for what follows the bucket's name, and returns the answer.
    pub fn ask(&self, user: &str, method: &str, rest: &str, body: &str) -> String {
        send(user, "s3", method, &format!("/{}{rest}", self.name), &[], body)
    }

    pub fn set_policy(&self, policy: &str) {
        request("s3", "PUT", &format!("/{}?policy", self.name), &[], policy);
    }

    /// The URL of a repository in this bucket.
    pub fn url(&self) -> String {
        format!("s3://{}/repo", self.name)
    }

    /// Writes an empty object. `key` is percent-encoded.
    pub fn put(&self, key: &str) {
        request("s3", "PUT", &format!("/{}/{key}", self.name), &[], "");
    }

    /// Lets the user `guest` list, read and write, but not delete.
    pub fn let_guest_append(&self) {
        let name = &self.name;
        let allow = |user: &str, actions: &[&str]| {
            serde_json::json!({
                "Effect": "Allow",
                "Principal": { "AWS": [format!("arn:aws:iam:::user/{user}")] },
                "Action": actions,
                "Resource": [format!("arn:aws:s3:::{name}"), format!("arn:aws:s3:::{name}/*")],
            })
        };
        let guest = allow("guest", &["s3:ListBucket", "s3:GetObject", "s3:PutObject"]);
        // On Ceph an object is its writer's, so even the bucket's owner needs leave to read it.
        let owner = allow("owner", &["s3:*"]);
        let policy = serde_json::json!({ "Version": "2012-10-17", "Statement": [guest, owner] });
        self.set_policy(&policy.to_string());
    }

    pub fn set_quota(&self, bytes: usize) {
        for verb in ["set", "enable"] {
            let mut admin = Command::new("radosgw-admin");
            admin.args(["quota", verb, "--quota-scope", "bucket", "--bucket", &self.name]);
            let output = admin.args(["--max-size", &bytes.to_string()]).output().unwrap();
            assert!(output.status.success(), "{output:?}");
        }
    }
}
