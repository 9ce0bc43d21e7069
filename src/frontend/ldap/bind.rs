//! Anonymous and simple binds (RFC 4513 §5.1).

use rasn_ldap::{AuthenticationChoice, BindRequest, ResultCode};

use crate::config::{LdapAccount, LdapListener};
use crate::frontend::{ConnInfo, ListenerSnapshot};
use crate::ir::text::one_line;
use crate::password::PasswordError;
use crate::telemetry::RejectReason;
use crate::wire::ldap::{Dn, Status};

/// Finds the account that a bind names. A plain name may also be given as a `cn` or a `uid` directly
/// under the base, since many clients insist on a DN.
fn find_account<'a>(config: &'a LdapListener, name: &str) -> Option<&'a LdapAccount> {
    let dn = Dn::parse(name);
    let plain_name = plain_name(config, name);
    config.accounts.iter().find(|account| {
        account.name.eq_ignore_ascii_case(&plain_name)
            || (dn.is_some() && Dn::parse(&account.name) == dn)
    })
}

fn plain_name(config: &LdapListener, name: &str) -> String {
    let dn = Dn::parse(name).filter(|dn| dn.depth_below(&config.base) == Some(1));
    match dn.as_ref().and_then(Dn::single_rdn) {
        Some(("cn" | "uid", value)) => value.to_ascii_lowercase(),
        _ => name.to_ascii_lowercase(),
    }
}

/// Returns the account's authorization identity (RFC 4513 §5.2.1.8).
pub(super) fn identity(account: &LdapAccount, config: &LdapListener) -> String {
    if account.name.contains('=') {
        format!("dn:{}", account.name)
    } else {
        format!("dn:cn={},{}", account.name, config.base_text)
    }
}

/// Returns the account that the client has proved to be, or `None` for an anonymous bind.
pub(super) async fn bind(
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    request: &BindRequest,
    is_tls: bool,
) -> Result<Option<LdapAccount>, Status> {
    let config = &snapshot.config.ldap;
    if request.version != 3 {
        return Err(Status::new(ResultCode::ProtocolError, "Only LDAP version 3 is supported"));
    }
    let AuthenticationChoice::Simple(password) = &request.authentication else {
        return Err(Status::new(ResultCode::AuthMethodNotSupported, "Use a simple bind"));
    };
    if password.is_empty() {
        if request.name.is_empty() {
            return Ok(None);
        }
        // Some clients would take success here as proof of the name.
        return Err(Status::new(ResultCode::UnwillingToPerform, "A name needs a password"));
    }
    if config.starttls && !is_tls {
        let message = "Use StartTLS before sending a password";
        return Err(Status::new(ResultCode::ConfidentialityRequired, message));
    }
    conn.check_rate(snapshot).map_err(|error| Status::new(ResultCode::Busy, error.to_string()))?;

    let invalid = || Status::new(ResultCode::InvalidCredentials, "");
    let account = find_account(config, &request.name);
    // An unknown name is checked against a hash that no password has. It thus takes as long as a
    // known one, and is throttled in the same way.
    let (name, hash) = match account {
        Some(account) => (account.name.to_ascii_lowercase(), account.password_hash.as_str()),
        None => (one_line(&plain_name(config, &request.name)), DUMMY_HASH),
    };
    let password = str::from_utf8(password).map_err(|_| invalid())?;
    let verdict =
        conn.listener.login_limiter.verify(&name, conn.peer.ip(), password, hash.to_owned());
    let status = match verdict.await {
        Ok(()) if account.is_some() => return Ok(account.cloned()),
        Ok(()) | Err(PasswordError::Wrong) => invalid(),
        Err(PasswordError::Throttled) => {
            Status::new(ResultCode::Busy, "Too many failed binds; try later")
        }
        Err(error) => Status::new(ResultCode::Other, error.to_string()),
    };
    conn.record_rejection(RejectReason::Denied, "a bind failed");
    Err(status)
}

/// This has the default parameters, and zeros for its salt and its hash.
const DUMMY_HASH: &str = "$argon2id$v=19$m=19456,t=2,p=1$AAAAAAAAAAAAAAAAAAAAAA$AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";
