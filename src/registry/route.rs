//! The places that may have an image, and the search among them.

use std::sync::{Arc, OnceLock};

use super::Options;
use super::credentials::Keyring;
use super::failure::with_tls_remedy;
use super::reference::Reference;
use super::session::Session;
use super::settings::{Endpoint, Settings};
use crate::error::{Error, Result};

pub(super) struct Route {
    /// As it was asked for.
    image: Reference,
    options: Options,
    keyring: Arc<Keyring>,
    /// In order, and never empty.
    places: Vec<Place>,
}

struct Place {
    endpoint: Endpoint,
    /// Opened when the places before it have failed.
    session: OnceLock<Result<Arc<Session>>>,
}

impl Route {
    pub(super) fn to(image: &Reference, options: &Options) -> Result<Self> {
        let settings = Settings::load()?;
        let keyring = Arc::new(Keyring::new(options.auth_file.clone(), settings.credential_helpers())?);
        let places =
            settings.endpoints(image)?.into_iter().map(|endpoint| Place { endpoint, session: OnceLock::new() });
        Ok(Self { image: image.clone(), options: options.clone(), keyring, places: places.collect() })
    }

    fn session_at(&self, place: &Place) -> Result<Arc<Session>> {
        let open = || Session::open(&place.endpoint, &self.options, self.keyring.clone()).map(Arc::new);
        place.session.get_or_init(open).clone()
    }

    pub(super) fn first_session(&self) -> Result<Arc<Session>> {
        self.session_at(&self.places[0])
    }

    /// Tries `fetch` at each place, and says at which it succeeded. If all fail, the error tells of each.
    pub(super) fn search<T>(&self, fetch: impl Fn(&Arc<Session>) -> Result<T>) -> Result<(usize, T)> {
        let mut failures: Vec<Error> = Vec::new();
        for (position, place) in self.places.iter().enumerate() {
            let endpoint = &place.endpoint;
            match self.session_at(place).and_then(|session| fetch(&session)).map_err(with_tls_remedy) {
                Ok(fetched) => {
                    for failure in failures {
                        tracing::info!("{failure}; {} is used instead", endpoint.location.repository());
                    }
                    return Ok((position, fetched));
                }
                Err(error) if endpoint.location == self.image => failures.push(error),
                Err(error) => failures.push(error.within(endpoint.location.repository())),
            }
        }
        let last = failures.pop().expect("there is at least one place");
        let earlier: String = failures.iter().rev().map(|failure| format!("; before that, {failure}")).collect();
        Err(Error::new(last.kind(), format_args!("{last}{earlier}")).with_source(last))
    }

    /// Keeps the place at `position`, and the later ones for the same image. Returns that image's name.
    pub(super) fn settle_on(&mut self, position: usize) -> Reference {
        let name = self.places[position].endpoint.name.clone();
        self.places.drain(..position);
        self.places.retain(|place| place.endpoint.name == name);
        name
    }

    /// Whether the last place that was asked has failed, and not only a mirror before it.
    pub(super) fn has_failed(&self) -> bool {
        match self.places.iter().filter_map(|place| place.session.get()).next_back() {
            Some(Ok(session)) => session.has_failed(),
            Some(Err(_)) => true,
            None => false,
        }
    }
}
