//! The witness against a log that forks, and the proofs that an honest log gives it.

use std::sync::{Arc, Mutex};

use gec_records::anchors;
use gec_records::buffer::collect;
use gec_records::checkpoint::{Checkpoint, Origin, TreeHead};
use gec_records::key::Signer;
use gec_records::merkle::{Range, leaf_hash, verify_consistency};
use gec_records::{Digest, Name, Time, name};
use gec_transport::http;
use gec_transport::server::Background;
use gec_witness::{AddCheckpoint, Error, Member, Panel, Tree, Witness, router};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;

fn key(name: &str) -> Signer {
    Signer::from_seed(&Digest::of(name.as_bytes()).0)
}

fn origin(epoch: u64) -> Origin {
    Origin { instance: key("gec").id(), epoch }
}

fn leaf(branch: u8, index: u64) -> Digest {
    // The branches part after five entries.
    Digest::of(format!("{} {index}", if index < 5 { 0 } else { branch }).as_bytes())
}

struct Log {
    tree: Arc<Mutex<Tree>>,
    _directory: TempDir,
}

impl Log {
    fn new(branch: u8) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut tree = Tree::open(&directory.path().join("tree")).unwrap();
        tree.extend((0..20).map(|index| leaf(branch, index))).unwrap();
        Self { tree: Arc::new(tree.into()), _directory: directory }
    }

    fn note(&self, origin: Origin, size: u64, signer: &str) -> String {
        let head = TreeHead { size, root: self.tree.lock().unwrap().root(size).unwrap() };
        String::from_utf8(collect(|out| origin.sign(head, &key(signer), out))).unwrap()
    }

    fn add(&self, witness: &Witness, old_size: u64, note: &str) -> Result<Vec<u8>, Error> {
        let size = Checkpoint::parse(note.as_bytes()).unwrap().head.size;
        let proof = self.tree.lock().unwrap().prove(old_size, size).unwrap_or_default();
        witness.add_checkpoint(
            AddCheckpoint { old_size, proof, note }.to_text().as_bytes(),
            Time::from_seconds(7),
        )
    }
}

fn witness(name: Name, directory: &TempDir) -> Witness {
    let (operator, log, instance) =
        (key("operator").public(), key("log").public(), key("gec").id());
    let trust = format!(
        r#"{{"version": 2, "allow_unattested": false, "gec_instance_ids": ["{instance}"], "parties": [
        {{"version": 1, "name": "o", "role": "operator", "keys": [{{"key": "{operator}"}}], "log_key": "{log}"}}]}}"#
    );
    let path = directory.path().join("trust.json");
    std::fs::write(&path, trust).unwrap();
    Witness::open(name, key(name.as_str()), &directory.path().join("store"), &path).unwrap()
}

#[test]
fn it_cosigns_one_history_even_over_a_restart() {
    let (directory, honest, fork) = (tempfile::tempdir().unwrap(), Log::new(1), Log::new(2));
    let first = witness(name!("w"), &directory);
    let note = honest.note(origin(0), 7, "log");
    let cosigned = [note.as_bytes(), &honest.add(&first, 0, &note).unwrap()].concat();
    assert!(Checkpoint::parse(&cosigned).unwrap().cosigned_at("w", &key("w").public()).is_some());
    drop(first);

    let witness = witness(name!("w"), &directory);
    let refusal = |log: &Log, old, note: String| log.add(&witness, old, &note).unwrap_err();
    assert!(matches!(refusal(&fork, 7, fork.note(origin(0), 9, "log")), Error::Inconsistent));
    assert!(matches!(refusal(&fork, 7, fork.note(origin(0), 7, "log")), Error::Inconsistent));
    assert!(matches!(refusal(&fork, 0, fork.note(origin(0), 9, "log")), Error::Conflict(7)));
    assert!(matches!(refusal(&honest, 7, honest.note(origin(0), 6, "log")), Error::Backwards));
    assert!(matches!(refusal(&honest, 7, honest.note(origin(0), 9, "stranger")), Error::NotSigned));
    let other = Origin { instance: key("other").id(), epoch: 0 };
    assert!(matches!(refusal(&honest, 0, honest.note(other, 9, "log")), Error::UnknownLog));
    assert_eq!(witness.newest(key("gec").id()).unwrap().unwrap().as_bytes(), cosigned);
    honest.add(&witness, 7, &honest.note(origin(0), 9, "log")).unwrap();

    // Two epochs must not run side by side, or the older could pass for the newest.
    fork.add(&witness, 0, &fork.note(origin(3), 6, "log")).unwrap();
    assert!(matches!(refusal(&honest, 9, honest.note(origin(0), 12, "log")), Error::Superseded));
}

#[test]
fn one_of_three_down_stops_nothing_and_one_of_three_lying_makes_no_threshold_for_a_fork() {
    let directories = [(); 4].map(|()| tempfile::tempdir().unwrap());
    let names = [name!("w1"), name!("w2"), name!("w3")];
    let serve =
        |name, directory| Background::on_loopback(router(witness(name, directory))).unwrap();
    let [one, two, three] = [0, 1, 2].map(|at| serve(names[at], &directories[at]));
    let panel = |log: &Log, urls: [&str; 3]| {
        let member = |(name, url): (Name, &str)| Member {
            witness: anchors::Witness { name, key: key(name.as_str()).public() },
            http: http::Client::new(url, None).unwrap(),
        };
        Panel::new(names.into_iter().zip(urls).map(member).collect(), 2, key("log"), &log.tree)
    };
    let gather = |panel: &mut Panel, log: &Log, size| {
        let note = log.note(origin(0), size, "gec");
        panel.gather(&Checkpoint::parse(note.as_bytes()).unwrap()).map(|lines| lines.len())
    };
    let (honest, fork) = (Log::new(1), Log::new(2));
    let mut all = panel(&honest, [one.url(), two.url(), three.url()]);
    while gather(&mut all, &honest, 8).unwrap() < 3 {}

    // The third has the same key and no memory.
    let liar = serve(names[2], &directories[3]);
    let shortfall =
        gather(&mut panel(&fork, [one.url(), two.url(), liar.url()]), &fork, 12).unwrap_err();
    assert_eq!(
        (shortfall.found, shortfall.to_string().matches("422").count()),
        (1, 2),
        "{shortfall}"
    );

    // It accepts connections and never answers.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = format!("http://{}", silent.local_addr().unwrap());
    let mut most = panel(&honest, [one.url(), &silent, three.url()]);
    assert_eq!([13, 20].map(|size| gather(&mut most, &honest, size).unwrap()), [2, 2]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 48, ..Default::default() })]

    #[test]
    fn a_tree_gives_the_logs_roots_and_sound_proofs_however_it_grew_or_was_torn(
        steps in prop::collection::vec((1..12u64, 0..70u64), 1..6),
    ) {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("tree");
        for (more, torn) in &steps {
            let mut tree = Tree::open(&path).unwrap();
            tree.extend((tree.size()..tree.size() + more + 2).map(|index| leaf(1, index))).unwrap();
            let file = std::fs::File::options().write(true).open(&path).unwrap();
            file.set_len(file.metadata().unwrap().len() - torn).unwrap();
        }
        let (tree, mut range) = (Tree::open(&path).unwrap(), Range::starting_at(0));
        for new in 1..=tree.size() {
            range.push(leaf_hash(&leaf(1, new - 1).0)).unwrap();
            prop_assert_eq!(tree.root(new).unwrap(), range.root());
            for old in 1..=new {
                let proof = tree.prove(old, new).unwrap().into_iter();
                prop_assert!(verify_consistency((old, tree.root(old).unwrap()), (new, range.root()), proof).is_ok());
            }
        }
    }

    #[test]
    fn a_request_reads_back_and_has_one_spelling(old_size: u64, hashes in 0..66u64, at: prop::sample::Index, byte: u8) {
        let request = AddCheckpoint { old_size, proof: (0..hashes).map(|n| leaf(1, n)).collect(), note: "note\n" };
        let mut text = request.to_text().into_bytes();
        prop_assert_eq!(AddCheckpoint::parse(&text), (hashes < 64).then_some(request));
        *at.get_mut(&mut text) = byte;
        prop_assert!(AddCheckpoint::parse(&text).is_none_or(|read| read.to_text().as_bytes() == text));
    }
}

#[test]
fn a_hole_in_the_tree_that_its_root_does_not_show_is_found_before_a_proof_is_sent() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut tree = gec_witness::Tree::open(file.path()).unwrap();
    tree.extend((0..64u8).map(|leaf| gec_records::Digest::of(&[leaf]))).unwrap();
    let head = gec_records::checkpoint::TreeHead { size: 64, root: tree.root(64).unwrap() };
    (0..=64).for_each(|old| assert!(tree.prove_soundly(old, head).is_ok()));

    std::os::unix::fs::FileExt::write_all_at(file.as_file(), &[0; 512], 512).unwrap();
    assert_eq!(tree.root(64).unwrap(), head.root);
    assert!(tree.prove_soundly(11, head).unwrap_err().to_string().contains("damaged"));
    assert_eq!(tree.size(), 0);
}
