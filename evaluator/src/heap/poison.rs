//! Makes the collector's stress mode notice a word that is read before it is written, or after its
//! object has died.
//!
//! Under stress, a slot is filled with [`POISON`] when it is handed out and when it is swept. Left to
//! itself the marker would pass over that word, as it does over every address outside the heap. So it
//! [checks](check_object) each object that it scans. A debug build also checks an object whenever its
//! header changes kind, since a concurrent marker could scan it at that very moment.

use super::object::Object;

/// No value and no header has these bits, and using them as an address faults.
const POISON: usize = usize::from_ne_bytes([0xdb; size_of::<usize>()]);

/// Fills a slot with poison.
///
/// # Safety
///
/// The `size` bytes at `address` are a slot that holds no live object.
pub(super) unsafe fn fill(address: usize, size: usize) {
    // SAFETY: the caller's promise.
    unsafe { (address as *mut u8).write_bytes(POISON as u8, size) };
}

/// Ends the process if the object is dead, or if a field that `header` describes is unwritten.
///
/// # Safety
///
/// `header` is the object's first word, or is about to be.
#[cold]
#[inline(never)]
pub(super) unsafe fn check_object(object: Object, header: usize) {
    // SAFETY: the caller's promise.
    if let Some(defect) = unsafe { defect_of(object, header) } {
        // A panic would end only the marker's thread, and the collection would go on without it.
        eprintln!("internal error: the object at {:#x} {defect}", object.address());
        std::process::abort();
    }
}

/// Describes what is wrong with an object, if anything is.
///
/// # Safety
///
/// As for [`check_object`].
unsafe fn defect_of(object: Object, header: usize) -> Option<&'static str> {
    if header == POISON {
        return Some("is in use after it was freed");
    }
    // SAFETY: the header is the object's, and these are the fields that it describes.
    let is_incomplete =
        unsafe { object.fields_by(header).any(|index| object.field(index).word() == POISON) };
    is_incomplete.then_some("is visible to the collector before it is complete")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Value;
    use crate::heap::object::{Kind, header};

    fn defect_of_words(words: &mut [usize], header: usize) -> Option<&'static str> {
        // SAFETY: each test gives as many words as its header describes.
        unsafe { defect_of(Object::at(words.as_mut_ptr() as usize), header) }
    }

    #[test]
    fn a_thunk_that_is_done_before_it_has_its_result_is_a_defect() {
        let done = header(Kind::Done, 0, 0);
        assert_eq!(defect_of_words(&mut [done, Value::NULL.word()], done), None);
        assert!(defect_of_words(&mut [done, POISON], done).unwrap().contains("complete"));
    }

    #[test]
    fn only_the_fields_of_an_object_must_be_written() {
        let list = header(Kind::List, 0, 1);
        assert_eq!(defect_of_words(&mut [list, Value::NULL.word(), POISON], list), None);
    }

    #[test]
    fn a_swept_object_is_a_defect() {
        assert!(defect_of_words(&mut [POISON; 2], POISON).unwrap().contains("freed"));
    }
}
