use airlock_dataflow::{Cause, Context, Failure, Result};
use airlock_hocon::{Fault, Keys, Value};
use lettre::address::Envelope;
use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::transport::smtp::Error as SmtpError;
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
    let from = keys.required("from", address);
    let to = keys.required("to", |value| {
        value.items()?.into_iter().map(address).collect()
    });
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
        (Some(_), None) | (None, Some(_)) => {
            Err("`username` and `password` must be set together".into())
        }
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

impl Email {
    fn message(&self, notice: &Notice) -> Result<Message> {
        let mut message = Message::builder().from(self.from.clone());
        for recipient in &self.to {
            message = message.to(recipient.clone());
        }
        // Large providers refuse mail without one.
        let id = format!("<{}@{}>", uuid::Uuid::new_v4(), self.from.email.domain());
        message
            .message_id(Some(id))
            .subject(format!("[airlock] {}", notice.headline()))
            .header(ContentType::TEXT_PLAIN)
            .body(notice.text())
            .at("the message")
    }

    fn transport(&self) -> Result<Smtp, SmtpError> {
        let mut transport = match self.security {
            Security::StartTls => Smtp::starttls_relay(&self.host)?,
            Security::Tls => Smtp::relay(&self.host)?,
            Security::Plain => Smtp::builder_dangerous(&self.host),
        };
        if let Some(login) = self.login.clone() {
            transport = transport.credentials(login.into());
        }
        Ok(transport.port(self.port).build::<Tokio1Executor>())
    }

    /// The library gives a message up at the first recipient who is refused. So after a refusal,
    /// each gets it alone, and it fails only if nobody does.
    async fn send(&self, message: Message) -> Result<(), SmtpError> {
        let transport = self.transport()?;
        let text = message.formatted();
        let refusal = match transport.send_raw(message.envelope(), &text).await {
            Err(refusal) if refusal.status().is_some() && self.to.len() > 1 => refusal,
            outcome => return outcome.map(drop),
        };
        let mut missed = Vec::new();
        for recipient in &self.to {
            let Ok(envelope) =
                Envelope::new(Some(self.from.email.clone()), vec![recipient.email.clone()])
            else {
                continue;
            };
            if let Err(error) = transport.send_raw(&envelope, &text).await {
                missed.push(format!("the mail did not reach {recipient}: {error}"));
            }
        }
        if missed.len() == self.to.len() {
            return Err(refusal);
        }
        missed
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        Ok(())
    }
}

#[async_trait::async_trait]
impl Listener for Email {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        let Err(error) = self.send(self.message(notice)?).await else {
            return Ok(());
        };
        let cause = if error.is_transient() {
            Cause::Transient
        } else {
            Cause::Permanent
        };
        Err(
            Failure::new(format!("{}:{}: {error}", self.host, self.port))
                .caused_by(cause)
                .into(),
        )
    }
}
