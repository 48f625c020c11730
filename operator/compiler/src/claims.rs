//! Settles who has what, when resources want the same model, prefix or token. A claim stays with
//! the resource that holds it, and otherwise goes to the first in order. A resource gets all that
//! it wants, or keeps what it holds.

use std::collections::{BTreeMap, BTreeSet, HashMap};

/// Something that only one resource of a kind may have.
#[derive(Clone)]
pub(crate) struct Claim {
    pub id: String,
    pub field: String,
    /// How a message names it.
    pub what: String,
}

pub(crate) struct Claimant {
    /// `None` for a resource that is invalid anyway.
    pub wants: Option<Vec<Claim>>,
    pub holds: BTreeSet<String>,
}

pub(crate) struct LostClaim {
    pub claim: Claim,
    /// The index of the claimant that has it.
    pub owner: usize,
}

pub(crate) fn ids(claims: &[Claim]) -> BTreeSet<String> {
    claims.iter().map(|claim| claim.id.clone()).collect()
}

/// Returns the losers, by index. It goes on until a round changes nothing, so that the next
/// compilation has the same result.
pub(crate) fn settle(mut claimants: Vec<Claimant>) -> BTreeMap<usize, LostClaim> {
    loop {
        let mut losses = BTreeMap::new();
        while !round(&claimants, &mut losses) {}
        let mut changed = false;
        for (_, winner) in claimants
            .iter_mut()
            .enumerate()
            .filter(|(index, _)| !losses.contains_key(index))
        {
            if let Some(won) = winner
                .wants
                .as_deref()
                .map(ids)
                .filter(|won| *won != winner.holds)
            {
                winner.holds = won;
                changed = true;
            }
        }
        if !changed {
            return losses;
        }
    }
}

/// Returns false as soon as a loser needs back a claim that it was giving up, and that another may
/// have been given.
fn round(claimants: &[Claimant], losses: &mut BTreeMap<usize, LostClaim>) -> bool {
    let mut owners: HashMap<&str, usize> = HashMap::new();
    let mut giving_up = BTreeSet::new();
    for (index, claimant) in claimants.iter().enumerate() {
        let wanted = claimant
            .wants
            .as_deref()
            .filter(|_| !losses.contains_key(&index))
            .map(ids);
        for held in &claimant.holds {
            if wanted.as_ref().is_none_or(|wanted| wanted.contains(held)) {
                owners.insert(held, index);
            } else {
                giving_up.insert(index);
            }
        }
    }
    for (index, claimant) in claimants.iter().enumerate() {
        let Some(wanted) = claimant
            .wants
            .as_ref()
            .filter(|_| !losses.contains_key(&index))
        else {
            continue;
        };
        let rival = |claim: &Claim| {
            owners
                .get(claim.id.as_str())
                .copied()
                .filter(|owner| *owner != index)
        };
        match wanted.iter().find_map(|claim| {
            rival(claim).map(|owner| LostClaim {
                claim: claim.clone(),
                owner,
            })
        }) {
            None => owners.extend(wanted.iter().map(|claim| (claim.id.as_str(), index))),
            Some(loss) => {
                losses.insert(index, loss);
                if giving_up.contains(&index) {
                    return false;
                }
            }
        }
    }
    true
}
