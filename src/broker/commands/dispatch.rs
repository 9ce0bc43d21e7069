//! Hands each command of a logged-in account to the code that executes it.

use crate::broker::core::Broker;
use crate::broker::reply::CommandResult;
use crate::wire::smqp::{Command, Reply};

impl Broker {
    /// Executes a command that needs nothing of its session but the account and the `Guid` from the
    /// login. The transport handles the other commands itself.
    pub(in crate::broker) async fn execute(
        &self,
        account: &str,
        guid: &str,
        command: &Command,
    ) -> CommandResult {
        if let Some(error) = self.store_error.borrow().as_ref() {
            return Err(Reply::new(503, &format!("Service unavailable: {error}")));
        }
        match command {
            Command::Publish(publication) => self.publish(account, guid, publication).await,
            Command::Count(resource, topic) => {
                self.with_view(account, |view| view.count(*resource, topic))
            }
            Command::ListTopics(topic) => self.with_view(account, |view| view.list_topics(topic)),
            Command::ListMessages(topic) => {
                self.with_view(account, |view| view.list_messages(topic))
            }
            Command::ListSubscriptions => self.with_view(account, |view| view.list_subscriptions()),
            Command::Find(topic, keywords) => {
                self.with_view(account, |view| view.search_topics(topic, keywords))
            }
            Command::Get(topic, ids) => self.get_messages(account, topic, ids).await,
            Command::GetKeywords(topic) => self.with_view(account, |view| view.get_keywords(topic)),
            Command::Subscribe(resource, topic, since) => {
                self.subscribe(account, *resource, topic, *since).await
            }
            Command::Unsubscribe(resource, topic) => {
                self.unsubscribe(account, *resource, topic).await
            }
            Command::SetProfile { field, value } => {
                self.set_profile_field(account, field, value).await
            }
            Command::RemoveMessages(topic, ids) => self.remove_messages(account, topic, ids).await,
            Command::Create { .. }
            | Command::Remove(_)
            | Command::Rename(..)
            | Command::SetKeywords(..) => self.manage_topics(account, command).await,
            _ => Err(Reply::new(400, "Bad request: that command is out of place")),
        }
    }
}
