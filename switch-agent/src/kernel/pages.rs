//! An array that takes memory a page at a time, as it is written.

use aya::maps::{ArrayOfMaps, MapData, MapError};
use bytemuck::Pod;
use switch_common::maps::PAGE_LEN;

use super::plain::{Array, Plain};

pub struct Pages<T: Pod> {
    directory: ArrayOfMaps<MapData, Array<T>>,
    pages: Vec<Array<T>>,
    /// Nothing has been stored from here on.
    fresh_from: u32,
}

impl<T: Pod> Pages<T> {
    /// Takes on the pages that `directory` has already.
    pub fn new(directory: ArrayOfMaps<MapData, Array<T>>) -> Result<Self, MapError> {
        let pages = (0..directory.len()).map(|number| directory.get(&number, 0));
        let pages: Vec<_> = pages
            .take_while(|page| !matches!(page, Err(MapError::KeyNotFound)))
            .collect::<Result<_, _>>()?;
        Ok(Self { directory, fresh_from: pages.len() as u32 * PAGE_LEN, pages })
    }

    pub fn get(&self, index: u32) -> Result<T, MapError> {
        let page = self.pages.get((index / PAGE_LEN) as usize);
        page.map_or(Ok(T::zeroed()), |page| Ok(page.get(&(index % PAGE_LEN), 0)?.0))
    }

    pub fn set(&mut self, index: u32, value: T) -> Result<(), MapError> {
        self.page_of(index)?.set(index % PAGE_LEN, Plain(value), 0)
    }

    /// Readies a place for the programs to count in.
    pub fn clear(&mut self, index: u32) -> Result<(), MapError> {
        if index < self.fresh_from {
            self.set(index, T::zeroed())
        } else {
            self.page_of(index).map(drop)
        }
    }

    fn page_of(&mut self, index: u32) -> Result<&mut Array<T>, MapError> {
        self.fresh_from = self.fresh_from.max(index + 1);
        for number in self.pages.len() as u32..=index / PAGE_LEN {
            let page = Array::create(PAGE_LEN, 0)?;
            self.directory.set(number, &page, 0)?;
            self.pages.push(page);
        }
        Ok(&mut self.pages[(index / PAGE_LEN) as usize])
    }
}
