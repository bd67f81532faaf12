//! Who may use the admin port. A browser sends requests for any page that it shows, so being on
//! loopback is not enough.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{self, HeaderName};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(crate) struct Guard {
    /// Hashes compare in constant time.
    token: Option<blake3::Hash>,
    /// As the configuration spells it.
    host: String,
}

impl Guard {
    pub(crate) fn new(token: Option<String>, host: &str) -> Self {
        Self { token: token.map(|token| blake3::hash(token.as_bytes())), host: host.to_owned() }
    }

    fn check(&self, headers: &HeaderMap) -> Result<(), (StatusCode, &'static str)> {
        let get = |name| headers.get(name).map(|value: &HeaderValue| value.to_str().unwrap_or("?"));
        let (host, site) = (get(header::HOST), get(HeaderName::from_static("sec-fetch-site")));
        let is_own_page = |origin: &str| origin.split_once("://").map(|(_, rest)| rest) == host;
        if !(get(header::ORIGIN).is_none_or(is_own_page)
            && matches!(site, None | Some("none" | "same-origin")))
        {
            return Err((StatusCode::FORBIDDEN, "a page of another site cannot use this port"));
        }
        let given = get(header::AUTHORIZATION).and_then(|value| value.split_once(' '));
        let given = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        match (self.token, given.map(|(_, token)| blake3::hash(token.trim().as_bytes()))) {
            (Some(_), None) => Err((StatusCode::UNAUTHORIZED, "this port needs a token")),
            (Some(token), Some(given)) if token != given => {
                Err((StatusCode::UNAUTHORIZED, "the token is wrong"))
            }
            // Another site can make its own name stand for this machine, and is then no other site.
            (None, _) if !host.is_none_or(|host| self.is_local(host)) => Err((
                StatusCode::FORBIDDEN,
                "with no token, this port answers only to a loopback name",
            )),
            _ => Ok(()),
        }
    }

    fn is_local(&self, authority: &str) -> bool {
        let Ok(authority) = authority.parse::<Authority>() else { return false };
        let host = authority.host().trim_matches(['[', ']']);
        ["localhost", &self.host].iter().any(|name| host.eq_ignore_ascii_case(name))
            || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
    }
}

pub(super) async fn admit(
    State(guard): State<Arc<Guard>>,
    request: Request,
    next: Next,
) -> Response {
    match guard.check(request.headers()) {
        Ok(()) => next.run(request).await,
        Err((status, cause)) => {
            (status, [(header::WWW_AUTHENTICATE, "Bearer")], cause).into_response()
        }
    }
}

/// No response may run anything but the page's own script, be framed, or be taken for another type.
pub(super) async fn confine(response: Response) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, response)
}
