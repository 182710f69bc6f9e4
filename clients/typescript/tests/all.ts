/**
 * The tests read one deployment's log, so they run in turn, in one process.
 *
 * `cargo test --workspace --test system typescript::` provides the deployment. By hand: `gec init
 * --platform process`, `gec up` and `gec agent add bot --approver alice`, then run this there.
 */

import "./tools.js";
import "./hostile.js";
import "./closing.js";
import "./ai.js";
