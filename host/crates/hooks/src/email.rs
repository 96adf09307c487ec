use airlock_dataflow::{Context, Result};
use airlock_hocon::{Fault, Keys, Value};
use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};

use super::read::Reading;
use super::{Listener, Notice, Undelivered};

type Smtp = AsyncSmtpTransport<Tokio1Executor>;

#[derive(Clone, Copy, PartialEq)]
enum Security {
    StartTls,
    Tls,
    Plain,
}

struct Email {
    host: String,
    port: u16,
    security: Security,
    login: Option<(String, String)>,
    from: Mailbox,
    to: Vec<Mailbox>,
}

fn address(value: &Value) -> Result<Mailbox, Fault> {
    value.converted("an email address", |text| text.parse().ok())
}

pub(crate) fn read(reading: &Reading<'_>, keys: &mut Keys<'_>) -> Option<Box<dyn Listener>> {
    let mut keys = keys.nested("email")?;
    let stated = keys.optional("tls", |value| {
        value.choice(&[
            ("starttls", Security::StartTls),
            ("tls", Security::Tls),
            ("none", Security::Plain),
        ])
    });
    let port = keys.optional("port", |value| {
        value.converted("a port", |text| text.parse().ok())
    });
    let [username, password] =
        ["username", "password"].map(|key| keys.optional(key, |value| reading.text(value)));
    let (from, to) = (
        keys.required("from", address),
        keys.required("to", |value| {
            value.items()?.into_iter().map(address).collect()
        }),
    );
    let host = keys.required("host", Value::string)?;
    let loopback = host == "localhost"
        || host
            .parse::<std::net::IpAddr>()
            .is_ok_and(|address| address.is_loopback());
    let security = stated.unwrap_or(match port {
        Some(465) => Security::Tls,
        _ if loopback => Security::Plain,
        _ => Security::StartTls,
    });
    let port = port.unwrap_or([587, 465, 25][security as usize]);
    let refusal = match (&username, &password) {
        (Some(_), None) | (None, Some(_)) => Err("`username` and `password` go together".into()),
        (Some(_), _) if security == Security::Plain && !loopback => {
            Err("a password is not sent without TLS".into())
        }
        _ => reading
            .run
            .project
            .policy
            .iter()
            .try_for_each(|policy| policy.check_server(&host, port)),
    };
    keys.faults()
        .keep(refusal.map_err(|reason| keys.value().fault(reason)))?;
    Some(Box::new(Email {
        host,
        port,
        security,
        login: username.zip(password),
        from: from?,
        to: to?,
    }))
}

#[async_trait::async_trait]
impl Listener for Email {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        let server = format!("{}:{}", self.host, self.port);
        let message = self
            .to
            .iter()
            .cloned()
            .fold(Message::builder().from(self.from.clone()), |message, to| {
                message.to(to)
            });
        let message = message
            .subject(format!("[airlock] {}", notice.headline()))
            .header(ContentType::TEXT_PLAIN)
            .body(notice.text())
            .at("the message")?;
        let transport = match self.security {
            Security::StartTls => Smtp::starttls_relay(&self.host).at(&server)?,
            Security::Tls => Smtp::relay(&self.host).at(&server)?,
            Security::Plain => Smtp::builder_dangerous(&self.host),
        };
        let transport = self
            .login
            .iter()
            .cloned()
            .fold(transport.port(self.port), |transport, login| {
                transport.credentials(login.into())
            });
        Ok(transport
            .build::<Tokio1Executor>()
            .send(message)
            .await
            .map(drop)
            .at(&server)?)
    }
}
