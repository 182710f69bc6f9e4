//! Signs requests to a GEC and checks its acknowledgements.
