use serde::{Deserialize, Serialize};
use shardvol_format::{Access, Authority, HolderId, InvitationId, Network, Pass, Timestamp};

use super::*;
use crate::endpoint::listen_in;
use crate::{Dialer, Issuing, MAX_MESSAGE, listen};

#[derive(Serialize, Deserialize)]
struct Double(u32);
#[derive(Serialize, Deserialize)]
struct Unserved;
#[derive(Serialize, Deserialize)]
struct Hang;
#[derive(Serialize, Deserialize)]
struct Echo;
// They borrow the numbers of real calls.
shardvol_format::calls! { RpcError;
    Ping for Double => u32, 30;
    Fence for Unserved => (), 30;
    Commit for Hang => (), 30;
    Append for Echo => (), 30;
}

const INVITED: Role = Role::Invited(InvitationId(1));

fn server(authority: &Authority) -> String {
    server_with(authority, Router::default())
}

fn server_with(authority: &Authority, mut router: Router) -> String {
    let credentials = authority.issue(Role::Node).unwrap();
    let endpoint = listen("127.0.0.1:0".parse().unwrap(), Network::Site, &credentials).unwrap();
    let address = endpoint.local_addr().unwrap().to_string();
    router.on(Role::is_member, &(), |(), _, call: Double| async move { Ok(call.0 * 2) });
    router.on(|_| true, &(), |(), _, Hang| std::future::pending());
    router.on(|_| true, &(), |(), _, Echo| async { Ok(()) });
    tokio::spawn(router.serve(endpoint));
    address
}

fn dialer(authority: &Authority, role: Role) -> Dialer {
    Dialer::new(Network::Site, &authority.issue(role).unwrap()).unwrap()
}

#[tokio::test]
async fn only_an_allowed_role_is_answered() {
    let site = Authority::create().unwrap();
    let address = server(&site);
    assert_eq!(dialer(&site, Role::Admin).call(&address, &Double(21)).await, Ok(42));
    let invited = dialer(&site, Role::Invited(InvitationId(1))).call(&address, &Double(21)).await;
    assert_eq!(invited, Err(RpcError::Denied { address: address.clone() }));
    let unknown = dialer(&site, Role::Admin).call(&address, &Unserved).await;
    assert_eq!(unknown, Err(RpcError::Incompatible { address }));
}

#[tokio::test]
async fn each_side_refuses_a_certificate_of_another_site() {
    let (site, other) = (Authority::create().unwrap(), Authority::create().unwrap());
    let address = server(&site);
    let stranger = other.issue(Role::Admin).unwrap();
    let trusting = shardvol_format::Credentials { authority: site.certificate.clone(), ..stranger.clone() };
    for credentials in [stranger, trusting] {
        let reply = Dialer::new(Network::Site, &credentials).unwrap().call(&address, &Double(1)).await;
        assert!(matches!(reply, Err(RpcError::Untrusted { .. })), "{reply:?}");
    }
}

#[tokio::test]
async fn an_overlong_message_is_refused_by_its_length_alone() {
    let site = Authority::create().unwrap();
    let (address, dialer) = (server(&site), dialer(&site, Role::Admin));
    let mut channel = dialer.channel(&address).await.unwrap();
    channel.send_after(&[&Double::METHOD.to_le_bytes()[..], &[0xff; 4]].concat(), &()).await.unwrap();
    let reply: Result<u32, RpcError> = channel.receive().await.unwrap();
    assert_eq!(reply, Err(RpcError::TooLarge { length: u32::MAX.into() }));
}

fn holder(site: &Authority, id: u64, seconds_left: i64) -> Dialer {
    let expires = Timestamp { seconds: Timestamp::now().seconds + seconds_left, nanos: 0 };
    let pass = Pass { holder: HolderId(id), access: Access::Admin, life: 60, expires };
    let credentials = site.issue_pass(&pass).unwrap();
    assert_eq!(credentials.pass(), Some(pass));
    Dialer::new(Network::Site, &credentials).unwrap()
}

fn refusal(address: &str, cause: &str) -> Result<(), RpcError> {
    Err(RpcError::Refused { address: address.to_owned(), cause: cause.to_owned() })
}

#[tokio::test]
async fn revocation_ends_a_holders_calls_and_no_others() {
    let (site, router) = (Authority::create().unwrap(), Router::default());
    let (gate, address) = (router.gate.clone(), server_with(&site, router));
    let (revoked, other) = (holder(&site, 1, 3600), holder(&site, 2, 3600));
    let mut waiting = revoked.open(&address, &Hang).await.unwrap();
    assert_eq!(revoked.call(&address, &Echo).await, Ok(()));
    gate.revoke([HolderId(1)].into());
    assert_eq!(waiting.receive().await, refusal(&address, "they have been revoked"));
    assert_eq!(revoked.call(&address, &Echo).await, refusal(&address, "they have been revoked"));
    assert_eq!(other.call(&address, &Echo).await, Ok(()));
}

#[tokio::test]
async fn a_certificate_is_good_for_nothing_after_its_end() {
    let site = Authority::create().unwrap();
    let address = server(&site);
    assert_eq!(holder(&site, 1, -5).call(&address, &Echo).await, refusal(&address, "they have expired"));
    assert_eq!(holder(&site, 2, 2).call(&address, &Hang).await, refusal(&address, "they have expired"));
}

#[tokio::test]
async fn a_connection_too_many_is_refused() {
    let site = Authority::create().unwrap();
    let (address, mut kept) = (server(&site), Vec::new());
    for _ in 0..Limits::of(INVITED).connections {
        kept.push(dialer(&site, INVITED));
        assert_eq!(kept.last().unwrap().call(&address, &Echo).await, Ok(()));
    }
    let error = dialer(&site, INVITED).call(&address, &Echo).await.unwrap_err();
    assert!(error.to_string().contains("too many connections"), "{error}");
    assert_eq!(dialer(&site, Role::Invited(InvitationId(2))).call(&address, &Echo).await, Ok(()));
}

#[tokio::test]
async fn calls_that_their_caller_has_dropped_still_count() {
    let site = Authority::create().unwrap();
    let (address, invited) = (server(&site), dialer(&site, INVITED));
    for _ in 0..Limits::of(INVITED).calls {
        drop(invited.open(&address, &Hang).await.unwrap());
    }
    let error = invited.call(&address, &Echo).await.unwrap_err();
    assert!(error.is_transient() && error.to_string().contains("too many calls"), "{error}");
    assert_eq!(dialer(&site, Role::Admin).call(&address, &Echo).await, Ok(()));
}

#[tokio::test]
async fn messages_are_bounded_singly_and_together() {
    let site = Authority::create().unwrap();
    let address = server(&site);
    let announce = async |dialer: &Dialer, length: usize| {
        let mut channel = dialer.channel(&address).await.unwrap();
        channel
            .send_after(&[&Echo::METHOD.to_le_bytes(), &(length as u32).to_le_bytes()[..]].concat(), &())
            .await
            .unwrap();
        channel
    };
    let length = Limits::of(INVITED).message + 1;
    let reply = announce(&dialer(&site, INVITED), length).await.receive().await;
    assert_eq!(reply, Ok(Err::<(), _>(RpcError::TooLarge { length: length as u64 })));

    let (client, mut unfinished) = (dialer(&site, Role::Client), Vec::new());
    for _ in 0..=Limits::of(Role::Client).bytes / MAX_MESSAGE {
        unfinished.push(announce(&client, MAX_MESSAGE).await);
    }
    let mut replies: tokio::task::JoinSet<_> =
        unfinished.into_iter().map(|mut channel| async move { channel.receive::<()>().await }).collect();
    assert!(replies.join_next().await.unwrap().unwrap().unwrap_err().to_string().contains("too many calls"));
}

#[tokio::test]
async fn a_peer_of_another_version_is_named_with_both() {
    let site = Authority::create().unwrap();
    let credentials = site.issue(Role::Node).unwrap();
    let newer = listen_in(VERSION + 1, "127.0.0.1:0".parse().unwrap(), Network::Site, &credentials).unwrap();
    let (address, node) = (newer.local_addr().unwrap().to_string(), dialer(&site, Role::Node));
    let turn_away = async { check_version(&newer.accept().await.unwrap().await.unwrap(), VERSION + 1) };
    let (reply, is_accepted) = tokio::join!(node.call(&address, &Echo), turn_away);
    assert_eq!((reply, is_accepted), (Err(RpcError::Version { address, theirs: VERSION + 1, ours: VERSION }), false));
}

#[derive(Serialize, Deserialize)]
struct Through(String);
shardvol_format::calls! { RpcError; Tunnel for Through => (), 30; }

#[tokio::test]
async fn a_tunnel_passes_on_that_a_call_is_unknown() {
    let site = Authority::create().unwrap();
    let (own, mut router) = (dialer(&site, Role::Node), Router::default());
    router.on_exchange(Role::is_node, &own, |dialer, _, Through(far), near| async move {
        near.splice(dialer.channel(&far).await?).await;
        Ok(())
    });
    let (near, through) = (server_with(&site, router), Through(server(&site)));
    assert_eq!(own.open(&near, &through).await.unwrap().call(&Double(21)).await, Ok(42));
    let unknown = own.open(&near, &through).await.unwrap().call(&Unserved).await;
    assert!(matches!(unknown, Err(RpcError::Incompatible { .. })), "{unknown:?}");
}
