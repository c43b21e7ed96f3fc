use miden_assembly::Assembler;
use miden_core::mast::{
    BasicBlockNodeBuilder, ExternalNodeBuilder, JoinNodeBuilder, LoopNodeBuilder, MastForestContributor, MastNodeEntry,
};
use miden_core::operations::{DebugVarLocation, Decorator, Operation};
use miden_core::{Felt, ONE};

use super::super::specimen::{assert_fails, program, read_forest};
use super::*;
use crate::limits::package::MAST_ROOTS;

fn block(forest: &mut MastForest, operations: Vec<Operation>) -> MastNodeId {
    BasicBlockNodeBuilder::new(operations, Vec::new()).add_to_forest(forest).unwrap()
}

fn push(value: u32) -> Operation {
    Operation::Push(Felt::from_u32(value))
}

/// The forest of each root's file, in the order of `roots`.
fn cut(source: &MastForest, roots: &[MastNodeId]) -> Vec<MastForest> {
    let source = read_forest(&source.to_bytes()).unwrap();
    let files: BTreeMap<_, _> = Forest::new(&source).unwrap().into_files().unwrap().into_iter().collect();
    let tree = |&root: &MastNodeId| {
        let digest = source[root].digest();
        let tree = read_forest(&files[&format!("lib/{}.mast", digest.to_hex())].read_all(u64::MAX).unwrap()).unwrap();
        assert_eq!(tree.procedure_digests().collect::<Vec<_>>(), [digest]);
        tree
    };
    roots.iter().map(tree).collect()
}

#[test]
fn a_root_keeps_its_own_attachments_and_no_others() {
    let mut forest = MastForest::new();
    let mut roots = Vec::new();
    for n in 0..2 {
        let [before, within, after] = [1, 2, 3].map(|k| forest.add_decorator(Decorator::Trace(10 * n + k)).unwrap());
        let code = forest.register_error(format!("error {n}").into());
        let body = BasicBlockNodeBuilder::new(vec![push(n + 2), Operation::Assert(code)], vec![(1, within)]);
        let body = body.with_before_enter(vec![before]).add_to_forest(&mut forest).unwrap();
        let op = forest.debug_info_mut().add_asm_op(AssemblyOp::new(None, format!("p{n}"), 1, "assert".into()));
        forest.debug_info_mut().register_asm_ops(body, 2, vec![(1, op.unwrap())]).unwrap();
        let variable = forest.add_debug_var(DebugVarInfo::new(format!("v{n}"), DebugVarLocation::Stack(0))).unwrap();
        forest.debug_info_mut().register_op_indexed_debug_vars(body, vec![(1, variable)]).unwrap();
        let root = LoopNodeBuilder::new(body).with_after_exit(vec![after]).add_to_forest(&mut forest).unwrap();
        forest.make_root(root);
        forest.insert_procedure_name(forest[root].digest(), format!("p{n}").into());
        roots.push(root);
    }
    let tree = &cut(&forest, &roots)[1];
    let (body, root, debug) = (MastNodeId::from(0), MastNodeId::from(1), tree.debug_info());
    assert_eq!((tree.num_nodes(), tree.decorators().len(), debug.num_asm_ops(), debug.num_debug_vars()), (2, 3, 1, 1));
    assert_eq!(tree[tree.before_enter_decorators(body)[0]], Decorator::Trace(11));
    assert_eq!(tree.decorators_for_op(body, 1).collect::<Vec<_>>(), [&Decorator::Trace(12)]);
    assert_eq!(tree[tree.after_exit_decorators(root)[0]], Decorator::Trace(13));
    assert_eq!(tree.get_assembly_op(body, Some(1)).unwrap().context_name(), "p1");
    assert_eq!(tree.debug_var(tree.debug_vars_for_operation(body, 1)[0]).unwrap().name(), "v1");
    assert_eq!(debug.error_codes().map(|(_, text)| &**text).collect::<Vec<_>>(), ["error 1"]);
    assert_eq!(tree.procedure_names().map(|(_, name)| &**name).collect::<Vec<_>>(), ["p1"]);
}

#[test]
fn blocks_that_differ_only_in_their_error_codes_stay_apart() {
    let mut forest = MastForest::new();
    let children = [5, 6].map(|code| block(&mut forest, vec![Operation::Assert(Felt::from_u32(code))]));
    assert_eq!(forest[children[0]].digest(), forest[children[1]].digest());
    let root = JoinNodeBuilder::new(children).add_to_forest(&mut forest).unwrap();
    forest.make_root(root);
    assert_eq!(cut(&forest, &[root])[0].num_nodes(), 3);
}

#[test]
fn advice_goes_with_the_roots_that_can_use_it() {
    let key = |first: u32| Word::from([first, 21, 22, 23].map(Felt::from_u32));
    let mut forest = MastForest::new();
    forest.advice_map_mut().extend([(key(20), vec![ONE]), (key(30), vec![ONE])]);
    let plain = block(&mut forest, vec![Operation::Add]);
    let naming = block(&mut forest, [23, 22, 21, 20].map(push).into());
    let counts = |forest: &MastForest, roots: &[MastNodeId]| -> Vec<usize> {
        let mut forest = forest.clone();
        roots.iter().for_each(|&root| forest.make_root(root));
        cut(&forest, roots).iter().map(|tree| tree.advice_map().len()).collect()
    };
    // No root uses the second entry, so none may lose it.
    assert_eq!(counts(&forest, &[plain, naming]), [1, 2]);

    let mut emit = |event: miden_core::events::SystemEvent| {
        block(&mut forest, vec![Operation::Push(event.event_id().as_felt()), Operation::Emit])
    };
    let looking_up = emit(miden_core::events::SystemEvent::MapValueToStack);
    let counting_zeros = emit(miden_core::events::SystemEvent::U32Clz);
    let external = ExternalNodeBuilder::new(key(99)).add_to_forest(&mut forest).unwrap();
    assert_eq!(counts(&forest, &[plain, naming, looking_up, counting_zeros, external]), [0, 1, 2, 0, 2]);
}

#[test]
fn a_tree_as_deep_as_it_is_large_and_one_that_doubles_at_each_level_are_cut() {
    let mut forest = MastForest::new();
    let mut root = block(&mut forest, vec![Operation::Add]);
    for _ in 0..50_000 {
        root = JoinNodeBuilder::new([root, root]).add_to_forest(&mut forest).unwrap();
    }
    forest.make_root(root);
    assert_eq!(cut(&forest, &[root])[0].num_nodes(), 50_001);
}

#[test]
fn many_roots_over_one_large_tree_are_refused() {
    let chain = |roots, message_bytes| {
        let mut forest = MastForest::new();
        let code = forest.register_error("e".repeat(message_bytes).into());
        let mut root = block(&mut forest, vec![Operation::Assert(code)]);
        for _ in 0..roots {
            root = LoopNodeBuilder::new(root).add_to_forest(&mut forest).unwrap();
            forest.make_root(root);
        }
        Forest::new(&forest).unwrap().into_files()
    };
    assert_fails(chain(2000, 1), "nodes of all files in lib/ are over the limit");
    assert_fails(chain(300, 4 << 20), "the code to copy is over the limit");
}

#[test]
fn too_many_roots_or_nodes_are_refused_before_they_are_read() {
    let forest = |counts: [usize; 3]| [&b"MAST\0\0\0\x03"[..], &counts.map(|n| n.to_bytes()).concat()].concat();
    assert_fails(read_forest(&forest([1, 0, MAST_ROOTS + 1])), "roots is over the limit");
    assert_fails(read_forest(&forest([usize::MAX, usize::MAX, 1])), "nodes is over the limit");
}

#[test]
fn a_block_that_several_nodes_share_is_refused() {
    let mut forest = MastForest::new();
    block(&mut forest, vec![Operation::Add]);
    block(&mut forest, vec![Operation::Add]);
    let mut bytes = forest.to_bytes();
    let first = MastNodeEntry::Block { ops_offset: 0 }.to_bytes();
    let at = memchr::memmem::find(&bytes, &first).unwrap();
    bytes.copy_within(at..at + first.len(), at + first.len());
    assert_fails(read_forest(&bytes), "share their bytes");
}

#[test]
fn a_long_string_that_many_instructions_share_is_refused() {
    let mut forest = MastForest::new();
    let long = "x".repeat(1 << 20);
    for text in std::iter::once(long.as_str()).chain(["short"; 200]) {
        forest.debug_info_mut().add_asm_op(AssemblyOp::new(None, text.into(), 77, text.into())).unwrap();
    }
    let mut bytes = forest.to_bytes();
    read_forest(&bytes).unwrap();
    // Point the short records at the long string.
    let starts: Vec<_> = memchr::memmem::find_iter(&bytes, &[77, 0, 3, 3]).collect();
    starts.into_iter().for_each(|at| bytes[at + 2..at + 4].fill(1));
    assert_fails(read_forest(&bytes), "debug text is over the limit");
}

#[test]
fn a_wrong_digest_is_caught_and_a_forest_without_digests_gets_them() {
    let (forest, root) = program("begin push.3 if.true add else mul end end");
    let mut bytes = forest.to_bytes();
    let at = memchr::memmem::find(&bytes, &root.0).unwrap();
    bytes[at] ^= 1;
    assert_fails(read_forest(&bytes), "hash mismatch");

    let mut hashless = Vec::new();
    forest.write_hashless(&mut hashless);
    Forest::new(&read_forest(&hashless).unwrap()).unwrap().check_entrypoint(root).unwrap();
}

#[test]
fn an_entrypoint_that_only_refers_to_other_code_is_refused() {
    let digest = Assembler::default().assemble_program("begin add end").unwrap().hash();
    let mut forest = MastForest::new();
    let root = ExternalNodeBuilder::new(digest).add_to_forest(&mut forest).unwrap();
    forest.make_root(root);
    assert_fails(Forest::new(&forest).unwrap().check_entrypoint(digest.into()), "own MAST");
}
