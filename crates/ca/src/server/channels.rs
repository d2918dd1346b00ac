//! A client's open channels, by the number that the server gives each.

/// The low bits of a number are its place in the table. The others count how often that place has been used, so no
/// number comes twice and a late request cannot reach another record.
const PLACE_BITS: u32 = 22;

pub(super) struct Channels<T> {
    /// Each with the number that it last had.
    places: Vec<(u32, Option<T>)>,
    free: Vec<u32>,
    count: usize,
}

impl<T> Default for Channels<T> {
    fn default() -> Self {
        Self { places: Vec::new(), free: Vec::new(), count: 0 }
    }
}

fn place(number: u32) -> usize {
    number as usize % (1 << PLACE_BITS)
}

impl<T: Copy> Channels<T> {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn add(&mut self, channel: T) -> Option<u32> {
        let number = self.free.pop().or(Some(self.places.len() as u32).filter(|&next| next < 1 << PLACE_BITS))?;
        self.places.resize(self.places.len().max(place(number) + 1), (0, None));
        self.places[place(number)] = (number, Some(channel));
        self.count += 1;
        Some(number)
    }

    #[inline]
    pub fn get(&self, number: u32) -> Option<&T> {
        self.places.get(place(number)).filter(|(current, _)| *current == number)?.1.as_ref()
    }

    pub fn was_given(&self, number: u32) -> bool {
        self.places.get(place(number)).is_some_and(|(current, _)| number <= *current)
    }

    pub fn replace(&mut self, number: u32, channel: T) {
        if self.get(number).is_some() {
            self.places[place(number)].1 = Some(channel);
        }
    }

    /// Tells whether it was open.
    pub fn remove(&mut self, number: u32) -> bool {
        let open = self.get(number).is_some();
        if open {
            self.places[place(number)].1 = None;
            self.free.extend(number.checked_add(1 << PLACE_BITS));
            self.count -= 1;
        }
        open
    }

    pub fn all(&self) -> Vec<(u32, T)> {
        self.places.iter().filter_map(|&(number, channel)| Some((number, channel?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Channels;

    #[test]
    fn no_number_is_given_twice() {
        let (mut channels, mut given) = (Channels::default(), std::collections::HashSet::new());
        for round in 0..3000 {
            let number = channels.add(round).unwrap();
            assert!(given.insert(number));
            assert!(
                given
                    .iter()
                    .all(|&earlier| channels.was_given(earlier)
                        && channels.get(earlier).is_some() == (earlier == number))
            );
            assert!(channels.remove(number));
        }
    }
}
