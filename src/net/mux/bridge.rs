//! A bridge's side: each stream gets a place in the census and an upstream of its own.

use std::future::poll_fn;
use std::sync::Arc;

use tokio::sync::Semaphore;
use yamux::Mode;

use super::{BRIDGE_STREAMS, Pipe, connection, stream};
use crate::net::admission::Place;
use crate::net::metrics::Metrics;
use crate::net::{App, Link};
use crate::session::SessionError;

/// Carries the streams of `link` until it ends. They may then still have data to deliver.
///
/// `first` serves the first stream. It is dialled beforehand, so that the session's READY tells a
/// client with several bridges the truth.
pub(in crate::net) async fn serve<F>(
    link: Link,
    first: Box<dyn App>,
    enter: impl Fn() -> Option<Place>,
    dial: impl Fn() -> F,
    metrics: Arc<Metrics>,
) where
    F: Future<Output = Result<Box<dyn App>, SessionError>> + Send + 'static,
{
    let (pipe, end, appetite) = Pipe::new();
    link.attach(Ok(Box::new(end)));
    let mut connection = connection(pipe, Mode::Server);
    let (mut first, seats) = (Some(first), Arc::new(Semaphore::new(BRIDGE_STREAMS)));
    while let Some(Ok(stream)) = poll_fn(|cx| connection.poll_next_inbound(cx)).await {
        let seat = seats.clone().try_acquire_owned().ok();
        let Some((seat, mut place)) = seat.and_then(|seat| Some((seat, enter()?))) else {
            log::warn!("refused a stream for lack of descriptors, or of room in its session");
            metrics.note_refused_stream();
            tokio::spawn(stream::refuse(stream, SessionError::Full));
            continue;
        };
        let (upstream, appetite) = (first.take().ok_or_else(&dial), appetite.clone());
        let carried = async move {
            let app = match upstream {
                Ok(app) => Ok(app),
                Err(dialling) => dialling.await,
            };
            let (_, parting) = match app {
                Ok(app) => stream::carry(stream, app, appetite).await,
                Err(reason) => return stream::refuse(stream, reason).await,
            };
            drop(seat);
            if let Some(parting) = parting {
                parting.await;
            }
        };
        let metrics = metrics.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = carried => {}
                _ = &mut place.evicted => metrics.note_displaced(1),
            }
            drop(place);
        });
    }
    // An upstream that got no stream must not take its end for a clean one.
    if let Some(app) = &mut first {
        app.reset_on_drop(true);
    }
}
