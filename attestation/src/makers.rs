//! The roots under which the makers of TPM chips certify endorsement keys.
//!
//! They are pinned by the SHA-256 of their SubjectPublicKeyInfo, taken from the bundle of
//! github.com/loicsikidi/tpm-ca-certificates at 366e970a. Authorities that also certify virtual TPMs,
//! or for several makers, are left out.

const ROOTS: [(&str, &str); 23] = [
    ("AMD", "30a9a82280ad0fabcc6fdcd61687db21e748a196ba8114d42d15454675dadc45"),
    ("AMD", "5cf1859ffbd2cd18c13345d47692bea4ea2464fbfb74298364fa979e833229f6"),
    ("AMD", "899b9c9d6e926c40aaefbea3905173f00f7b52ad6eb4d2d32e6fcb1979710e2b"),
    ("Infineon", "ce5183a19d6fe79a6c1b058cfa700379f67d587a8afd0f51621e82d9f00c5a28"),
    ("Infineon", "f21c8db44a3df3a43465230d30846f5fea08afa4428b982ff922065528c81f19"),
    ("Infineon", "8a705088efa28a3845b35c7fcbf9c0f4bf46c77da18a6f1a173eb9074610cbd0"),
    ("Infineon", "d821e2a37a846f9f3a66a82c9346f18cc418c418fb6c55e933b25aee54afe8de"),
    ("Intel", "84b25305bf5f90c399d7f520ad81f451e09b0025d0292143e1388970f9651484"),
    // "TPM EK root cert signing", for older processors, from github.com/jay0lee/wif-bunker at 6ef2dadf.
    ("Intel", "baf3caf0db083d8155424bb24d6fbbd8ba7487fc5b3ca45d3eb6b2b2e4656ade"),
    ("NSING", "00846603beb1cd5a41f71a4cf98b0bd77f974c879c94f60809541de7287dea84"),
    ("NSING", "b5eadb92b6aaf54816c45c6bf57a92ac945bf8285a1c7451008c6207269fad1d"),
    ("Nuvoton", "e73d53e508a4558df188cd77d18f3efa5fb18b8b48c1ee3b27679e08f431029c"),
    ("Nuvoton", "b7f4414b44f1787f046aec866693cda643239b3d0f6998d0ad4adb841e4bd0db"),
    ("Nuvoton", "c871b0ba1182676eeed4c2469d3d5fa3cfa09daca77ea823a4b454cf00dee11e"),
    ("Nuvoton", "95b8ab2c350f58064c30a217f07e0a3353915edee572c5fb2ebcf8fa3f87a813"),
    ("Nuvoton", "016b91ecb9f473ab57499ff308c3f948a40287d5d951e5f6651482ad7d381924"),
    ("Nuvoton", "f6564f73c8ad3bd48fe5571d06d7e2625b1736e716445460e78a5ac6b3b69768"),
    ("Nuvoton", "d325df18987aeda5c6c072c178babc54c3e1e24e563c691fe881099dddcb31e8"),
    ("Nuvoton", "1f3ddd0a51b57d54833ae705f8e47f28817a1551d12aee3c6beeed5f1ea2a59d"),
    ("STMicroelectronics", "b9e2d0d69753c717df3f14464a6cda088f5d1fda07ffce506baa3288419366df"),
    ("STMicroelectronics", "1054058a985eb8135bfd59f96a4943824255d3e7a07179c38d058b5399a53882"),
    ("STMicroelectronics", "7fbef05051f792251d32f5b265821137d47cd3dc3d604ace70ecc12e8e579924"),
    ("STMicroelectronics", "566cb2589d45c1478036e667da1793daacdadbba57efd6aa29b78d0e6695fd9f"),
];

/// The maker whose root has this key.
pub fn tpm_maker(spki_hash: [u8; 32]) -> Option<&'static str> {
    let hash = hex::encode(spki_hash);
    ROOTS.iter().find(|(_, pinned)| *pinned == hash).map(|(maker, _)| *maker)
}

/// Google's "EK/AK CA Root", from github.com/google/go-tpm-tools.
const GOOGLE: &str = "56a613f57126a385dd6949294e93b0b566f96ab0573be0c2368e6f5ca779831f";

/// The cloud whose root has this key.
pub fn provider(spki_hash: [u8; 32]) -> Option<&'static str> {
    (hex::encode(spki_hash) == GOOGLE).then_some("Google")
}
