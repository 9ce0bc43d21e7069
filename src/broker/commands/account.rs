//! The commands that check or change an account's password and profile.

use std::net::IpAddr;

use crate::broker::core::Broker;
use crate::broker::reply::{CommandResult, unauthorized};
use crate::broker::store::record::{Profile, StoreRecord, profile_key};
use crate::password::PasswordError;
use crate::wire::smqp::Reply;

fn password_reply(error: PasswordError) -> Reply {
    match error {
        PasswordError::Wrong => unauthorized(),
        PasswordError::Throttled => Reply::new(401, &format!("Unauthorized: {error}")),
        PasswordError::Hash(_) | PasswordError::Internal => Reply::new(500, &error.to_string()),
    }
}

impl Broker {
    /// Checks a password against the one that the account has set, or else the configured one.
    pub(in crate::broker) async fn check_password(
        &self,
        account: &str,
        password: &str,
        address: IpAddr,
    ) -> CommandResult<()> {
        let configured_hash = self.config.load().account(account)?.password_hash.clone();
        let changed_password =
            self.state().profiles.get(account).and_then(|profile| profile.password.clone());
        // A new hash in the configuration overrides what the account has set, so it can be reset.
        let hash = match changed_password {
            Some((replaced_hash, hash)) if replaced_hash == configured_hash => hash,
            _ => configured_hash,
        };
        self.login_limiter.verify(account, address, password, hash).await.map_err(password_reply)
    }

    /// Stores a new password. The caller has checked the old one.
    pub(in crate::broker) async fn set_password(
        &self,
        account: &str,
        password: String,
    ) -> CommandResult {
        let configured_hash = self.config.load().account(account)?.password_hash.clone();
        let hash = self.login_limiter.hash(password).await.map_err(password_reply)?;
        let password = Some((configured_hash, hash));
        self.update_profile(account, |profile| profile.password.clone_from(&password)).await
    }

    pub(super) async fn set_profile_field(
        &self,
        account: &str,
        field: &str,
        value: &str,
    ) -> CommandResult {
        self.update_profile(account, |profile| {
            profile.details.retain(|(name, _)| name != field);
            profile.details.push((field.to_owned(), value.to_owned()));
        })
        .await
    }

    async fn update_profile(&self, account: &str, update: impl Fn(&mut Profile)) -> CommandResult {
        self.update(|state, _| {
            let mut profile = state.profiles.get(account).cloned().unwrap_or_default();
            account.clone_into(&mut profile.account);
            update(&mut profile);
            Ok((vec![StoreRecord::Profile(profile).put(profile_key(account))], Reply::ok()))
        })
        .await
    }
}
