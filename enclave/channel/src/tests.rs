use std::net::{Shutdown, TcpListener};
use std::thread::{self, JoinHandle};

use ed25519_dalek::SigningKey;

use super::*;

fn secret(seed: u8) -> [u8; 32] {
    SigningKey::from_bytes(&[seed; 32]).to_scalar_bytes()
}

/// An appliance for the host with the key 1, which reads to the end.
fn appliance() -> (TcpStream, JoinHandle<io::Result<Vec<u8>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let host = SigningKey::from_bytes(&[1; 32]).verifying_key().to_montgomery().0;
    let heard = thread::spawn(move || {
        let (mut reader, _writer) = accept(listener.accept()?.0, &host)?;
        let mut all = Vec::new();
        reader.read_to_end(&mut all).map(|_| all)
    });
    (stream, heard)
}

#[test]
fn bytes_of_any_length_arrive_whole() {
    for length in [0, 1, MAX_MESSAGE - TAG, MAX_MESSAGE, 300_000] {
        let ((stream, heard), sent) = (appliance(), Vec::from_iter((0..length).map(|n| n as u8)));
        connect(stream, &secret(1)).unwrap().1.write_all(&sent).unwrap();
        assert!(heard.join().unwrap().unwrap() == sent, "{length}");
    }
}

#[test]
fn a_stranger_is_told_so_and_is_not_let_in_even_if_it_goes_on() {
    let (stream, heard) = appliance();
    assert_eq!(connect(stream, &secret(2)).err().unwrap().kind(), ErrorKind::PermissionDenied);
    assert!(heard.join().unwrap().is_err());

    let (mut stream, heard) = appliance();
    stream.write_all(&[&[0, 32][..], &[9; 32], &[0, 16], &[0; 16]].concat()).unwrap();
    assert_eq!(heard.join().unwrap().unwrap_err().kind(), ErrorKind::PermissionDenied);
}

#[test]
fn a_message_that_is_altered_repeated_or_cut_ends_the_connection() {
    let message = 2 + 5 + TAG;
    let tricks = (0..message).map(|at| (Some(at), message)).chain([(None, 1), (None, message)]);
    for (flipped, length) in tricks {
        let (mut stream, heard) = appliance();
        let (_reader, mut writer) = connect(stream.try_clone().unwrap(), &secret(1)).unwrap();
        writer.write_all(b"first").unwrap();
        if let Some(at) = flipped {
            writer.keys.write_message(writer.count, b"again", &mut writer.sealed[2..]).unwrap();
            writer.sealed[at] ^= 1;
        }
        stream.write_all(&writer.sealed[..length]).unwrap();
        let _may_have_ended = stream.shutdown(Shutdown::Write);
        assert!(heard.join().unwrap().is_err(), "{flipped:?} {length}");
    }
}
