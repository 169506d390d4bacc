import { type Command, Option } from 'commander';
import { choice } from '../arguments.js';
import { complete } from '../complete.js';

/** Each script asks galgo itself, so it stays right when galgo is upgraded. */
const SCRIPTS: Record<string, string> = {
  bash: `_galgo() {
  local IFS=$'\\n'
  COMPREPLY=($(galgo completion bash --partial="\${COMP_WORDS[COMP_CWORD]}" -- "\${COMP_WORDS[@]:1:COMP_CWORD-1}"))
}
complete -o default -F _galgo galgo`,
  zsh: `_galgo() {
  local -a found
  found=(\${(f)"$(galgo completion zsh --partial="$PREFIX" -- "\${(@)words[2,CURRENT-1]}")"})
  if (( $#found )); then compadd -a found; else _files; fi
}
compdef _galgo galgo`,
  fish: `function __galgo_complete
  set -l words (commandline -opc)
  set -l partial (commandline -ct)
  set -e words[1]
  galgo completion fish "--partial=$partial" -- $words
end
complete -c galgo -f -a '(__galgo_complete)'
complete -c galgo -l input-file -l output-file -l config -r -F`,
};

export function define(command: Command): void {
  command
    .usage('<shell>')
    .addArgument(choice('<shell>', 'the shell', Object.keys(SCRIPTS)))
    .argument('[words...]')
    .addOption(new Option('--partial <word>').hideHelp())
    .action(async (shell: string, words: string[], { partial }: { partial?: string }) => {
      const lines = partial === undefined ? [SCRIPTS[shell]] : await complete(words, partial);
      process.stdout.write(lines.map((line) => `${line}\n`).join(''));
    });
}
