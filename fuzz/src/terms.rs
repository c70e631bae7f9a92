//! The options of a hello. A handshake is too slow to find their words by chance.

use arbitrary::Arbitrary;

#[derive(Arbitrary, Debug)]
pub struct Terms<'a> {
    shape: Option<Shape>,
    close_every: Option<u16>,
    /// The size, spread, head and pause of each flight.
    persona: Option<Vec<[u16; 4]>>,
    mux: bool,
    rest: Option<&'a [u8]>,
}

#[derive(Arbitrary, Debug)]
enum Shape {
    Off,
    Random,
    /// Bytes and milliseconds, up and then down.
    Constant([(u16, u16); 2]),
    Adaptive(u16),
    /// The first and the top rate, in kB/s.
    Pages(u16, u16),
    /// The first value of each table, and the step to the second.
    Mimic([(u16, u8); 4]),
}

fn leb128(number: u16) -> [u8; 2] {
    [number as u8 | 0x80, (number >> 7) as u8 & 0x7f]
}

impl Terms<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let shape = self.shape.as_ref().map(|shape| match shape {
            Shape::Off => "off".into(),
            Shape::Random => "random".into(),
            Shape::Constant([(up, up_ms), (down, down_ms)]) => format!(
                "constant size={up} interval={up_ms}ms down-size={down} down-interval={down_ms}ms"
            ),
            Shape::Adaptive(epoch) => format!("adaptive epoch={epoch}ms"),
            Shape::Pages(rate, top) => format!("pages rate={rate}k top-rate={top}k"),
            Shape::Mimic(tables) => {
                let mut model = vec![1];
                for (first, step) in tables {
                    let [low, high] = leb128(*first);
                    model.extend([2, low, high, step & 0x7f]);
                }
                format!("mimic model={}", crate::checksummed(&model, 2))
            }
        });
        let words = [
            shape.map(|shape| format!("shape={shape}").into_bytes()),
            self.close_every
                .map(|every| format!("close-every={every}").into_bytes()),
            self.persona.as_ref().map(|flights| {
                let numbers = flights.iter().flatten().flat_map(|number| leb128(*number));
                let body: Vec<u8> = [1].into_iter().chain(numbers).collect();
                format!("persona={}", crate::checksummed(&body, 2)).into_bytes()
            }),
            self.mux.then(|| b"mux=1".to_vec()),
            self.rest.map(<[u8]>::to_vec),
        ];
        words.into_iter().flatten().collect::<Vec<_>>().join(&b' ')
    }
}
