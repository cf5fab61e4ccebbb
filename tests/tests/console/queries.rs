//! No parameter is dropped, and the address behind a proxy is the client's.

use keytrail_tests::Reply;

use crate::rig::{Rig, text};

#[test]
fn a_parameter_that_would_have_no_effect_is_refused() {
    let rig = Rig::start();
    let session = rig.session(&rig.token);
    for (path, words) in [
        ("/search?ip=192.0.2.7", "no parameter"),
        ("/search.csv?ip=192.0.2.7", "no parameter"),
        ("/findings?rule=burst", "no parameter"),
        ("/findings?user=contractor", "one whole address"),
        ("/person?user=ann@example.com&period=today", "no parameter"),
        ("/search?user=ann@example.com&user=bob@example.com", "given twice"),
        ("/search?user=ann@example.com&email=bob@example.com", "the same filter"),
        ("/search?period=today&from=2020-01-01", "lies outside"),
        ("/search?app=docs", "recorded as drive"),
        ("/search?user=contractor&unverified=true", "one whole address"),
    ] {
        let reply = session.get(path);
        assert!(reply.status == 400 && text(&reply).contains(words), "{path}: {}", text(&reply));
    }
    assert_eq!(rig.call(&rig.token, "/events?role=editor", None).status, 400);
    let page = text(&session.get("/search?user=Bob@example.com,&period=2020&from=2020-07"));
    assert!(
        page.contains("user bob@example.com, from 2020-07-01T00:00:00Z to 2021-01-01T00:00:00Z"),
        "{page}"
    );
}

#[test]
fn a_declared_proxy_names_who_signs_in() {
    let rig = Rig::with("proxies = '127.0.0.1'\nforwarded_header = 'Forwarded'", &[]);
    let request = rig.post_form("/sign-in", &[("token", &rig.token)]).header("forwarded", "for=192.0.2.7");
    assert_eq!(Reply::to(request).unwrap().status, 303);
    assert!(
        rig.await_events("type=trail.read", 1).iter().any(|it| it.to_string().contains("from 192.0.2.7"))
    );
}
