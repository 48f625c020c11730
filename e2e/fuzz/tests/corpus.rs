use std::fs;

#[test]
fn every_seed_and_finding_passes() -> std::io::Result<()> {
    for (name, check) in penstock_fuzz::CHECKS {
        let files: Vec<_> = fs::read_dir(format!("corpus/{name}"))?.collect::<Result<_, _>>()?;
        assert!(!files.is_empty(), "{name} has no seed");
        for file in files {
            println!("{}", file.path().display());
            check(&fs::read(file.path())?);
        }
    }
    Ok(())
}
