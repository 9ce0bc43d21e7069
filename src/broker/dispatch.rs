//! Hands each command of a logged-in account to the code that serves it.

use super::{Broker, Served};
use crate::wire::smqp::{Command, Reply};

impl Broker {
    /// The commands that depend only on the account.
    pub(super) async fn serve(&self, account: &str, guid: &str, command: &Command) -> Served {
        if let Some(outage) = self.outage.borrow().as_ref() {
            return Err(Reply::new(503, &format!("Service unavailable: {outage}")));
        }
        match command {
            Command::Publish(publication) => self.publish(account, guid, publication).await,
            Command::Count(resource, topic) => {
                self.look(account, |sight| sight.count(*resource, topic))
            }
            Command::ListTopics(topic) => self.look(account, |sight| sight.list_topics(topic)),
            Command::ListMessages(topic) => self.look(account, |sight| sight.list_messages(topic)),
            Command::ListSubscriptions => self.look(account, |sight| sight.list_subscriptions()),
            Command::Find(topic, keywords) => {
                self.look(account, |sight| sight.search(topic, keywords))
            }
            Command::Get(topic, ids) => self.look(account, |sight| sight.get(topic, ids)),
            Command::GetKeywords(topic) => self.look(account, |sight| sight.keywords(topic)),
            Command::Subscribe(resource, topic, since) => {
                self.subscribe(account, *resource, topic, *since).await
            }
            Command::Unsubscribe(resource, topic) => {
                self.unsubscribe(account, *resource, topic).await
            }
            Command::SetProfile { field, value } => {
                self.update_profile(account, |profile| {
                    profile.details.retain(|(own, _)| own != field);
                    profile.details.push((field.clone(), value.clone()));
                })
                .await
            }
            Command::Create { .. }
            | Command::Remove(_)
            | Command::RemoveMessages(..)
            | Command::Rename(..)
            | Command::SetKeywords(..) => self.manage(account, command).await,
            _ => Err(Reply::new(400, "Bad request: that command is out of place")),
        }
    }
}
