//! The mirrors and registries that may have an image, and the search among them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::RegistryOptions;
use super::credentials::Keyring;
use super::errors::with_tls_remedy;
use super::reference::Reference;
use super::session::{Purpose, Session};
use super::settings::{Endpoint, RegistriesConf, containerd};
use crate::error::{Error, Result};

/// A mount lives long, so an endpoint that could not be reached is tried again after a while.
const MIRROR_REST: Duration = Duration::from_secs(300);
const REGISTRY_REST: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Route {
    purpose: Purpose,
    /// The image as it was asked for.
    image: Reference,
    options: RegistryOptions,
    keyring: Arc<Keyring>,
    /// The endpoints in the order in which they are tried. There is at least one.
    candidates: Vec<Arc<Candidate>>,
}

struct Candidate {
    endpoint: Arc<Endpoint>,
    /// The session is opened when the endpoints before it have failed. The time is when that ended.
    session: Mutex<Option<(Result<Arc<Session>>, Instant)>>,
}

impl Route {
    pub(super) fn to(image: &Reference, options: &RegistryOptions, purpose: Purpose) -> Result<Self> {
        let settings = RegistriesConf::load()?;
        let keyring = Arc::new(Keyring::new(options, settings.credential_helpers())?);
        let mut endpoints = match &options.hosts_dirs {
            Some(roots) => containerd::endpoints(image, roots)?,
            None => settings.endpoints(image)?,
        };
        endpoints.retain(|endpoint| purpose != Purpose::Push || !endpoint.is_mirror);
        let candidates = endpoints
            .into_iter()
            .map(|endpoint| Arc::new(Candidate { endpoint: endpoint.into(), session: Mutex::default() }));
        Ok(Self { purpose, image: image.clone(), options: options.clone(), keyring, candidates: candidates.collect() })
    }

    fn session_at(&self, candidate: &Candidate) -> Result<Arc<Session>> {
        let (mut known, endpoint) = (candidate.session.lock(), &candidate.endpoint);
        let rest = if endpoint.is_mirror { MIRROR_REST } else { REGISTRY_REST };
        known.take_if(|(session, since)| session.is_err() && since.elapsed() > rest);
        let open = || Session::open(endpoint, &self.options, self.keyring.clone(), self.purpose).map(Arc::new);
        known.get_or_insert_with(|| (open(), Instant::now())).0.clone()
    }

    /// Returns the session of each endpoint in turn, from the one at `first` on and round again.
    pub(super) fn sessions_from(&self, first: usize) -> impl Iterator<Item = (usize, Result<Arc<Session>>)> {
        let positions = (first..self.candidates.len()).chain(0..first);
        positions.map(|position| (position, self.session_at(&self.candidates[position]).map_err(with_tls_remedy)))
    }

    pub(super) fn first_session(&self) -> Result<Arc<Session>> {
        self.session_at(&self.candidates[0])
    }

    /// Tries `fetch` at each endpoint, and returns at which it succeeded. If all fail, the error names each.
    pub(super) fn search<T>(&self, fetch: impl Fn(&Arc<Session>) -> Result<T>) -> Result<(usize, T)> {
        let mut failures: Vec<Error> = Vec::new();
        for (position, candidate) in self.candidates.iter().enumerate() {
            let endpoint = &candidate.endpoint;
            match self.session_at(candidate).and_then(|session| fetch(&session)).map_err(with_tls_remedy) {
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
        let last = failures.pop().expect("there is at least one endpoint");
        let earlier: String = failures.iter().rev().map(|failure| format!("; before that, {failure}")).collect();
        Err(Error::new(last.kind(), format_args!("{last}{earlier}")).with_source(last))
    }

    /// Keeps the endpoint at `position`, and the later ones for the same image. Returns that image's name.
    pub(super) fn narrow_to(&mut self, position: usize) -> Reference {
        let name = self.candidates[position].endpoint.name.clone();
        self.candidates.drain(..position);
        self.candidates.retain(|candidate| candidate.endpoint.name == name);
        name
    }

    pub(super) fn first_only(&self) -> Self {
        Self { candidates: self.candidates[..1].to_vec(), ..self.clone() }
    }

    /// Returns whether the last endpoint that was asked has failed, and not only a mirror before it.
    pub(super) fn has_failed(&self) -> bool {
        match self
            .candidates
            .iter()
            .filter_map(|candidate| Some(candidate.session.lock().as_ref()?.0.clone()))
            .next_back()
        {
            Some(Ok(session)) => session.has_failed(),
            Some(Err(_)) => true,
            None => false,
        }
    }
}
