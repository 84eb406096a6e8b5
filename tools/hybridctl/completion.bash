# shellcheck shell=bash
# bash completion for hybridctl. Commands, flags and parameters come from its own help.

# Prints the values that the help lists for a parameter, if they are names.
_hybridctl_values() {
  "$1" set --help | awk -v key="$2" '
    /^  [^ ]/ { row = index($1, key "=") == 1; line = 0; next }
    row && line++ { text = text $0 }
    END { if (text !~ / from /) { gsub(/,| or /, " ", text); print text } }'
}

_hybridctl() {
  # shellcheck disable=SC2034 # _init_completion sets them all
  local cur prev words cword offers
  _init_completion -n = || return
  local program=${words[0]} command=${words[1]}

  if ((cword == 1)) || [[ $command == help ]]; then
    offers="$("$program" --help | sed -n '/^Example/q; s/^  \([a-z]*\) .*/\1/p') --help --version"
  elif [[ $cur =~ ^(--)?(ssd|hdd|control|state-dir|report)= ||
    $prev =~ ^--(ssd|hdd|control|state-dir|report)$ ]]; then
    cur=${cur#*=}
    _filedir
    return
  elif [[ $prev == --map-ram ]]; then
    offers="64M 128M 256M 512M 1G 2G 4G 8G"
  elif [[ $prev == --block-size ]]; then
    offers="4K 8K 16K 32K 64K"
  elif [[ $prev =~ ^--(policy|mode|admission)$ ]]; then
    offers=$(_hybridctl_values "$program" "${prev#--}")
  elif [[ $cur == -* ]]; then
    offers="$("$program" "$command" --help 2>/dev/null | grep -o -- '--[a-z][a-z0-9-]*') --help"
  elif [[ $command == sim ]]; then
    _filedir
    return
  elif [[ $cur == *=* ]]; then
    offers=$(_hybridctl_values "$program" "${cur%%=*}")
    cur=${cur#*=}
  elif [[ $command == list ]]; then
    return
  elif ((cword == 2)) || [[ $cword == 3 && $prev == --save ]]; then
    offers=$("$program" list 2>/dev/null |
      awk -v folder="${cur:0:1}" 'NR > 1 { print (folder == "/" ? "/dev/hybrid/" : "") $1 }')
  elif [[ $command == set || $command == enable ]]; then
    offers=$("$program" set --help | sed -n 's/^  \([a-z0-9-]*=\).*/\1/p')
    compopt -o nospace 2>/dev/null
  fi
  mapfile -t COMPREPLY < <(compgen -W "${offers-}" -- "$cur" | sort -u)
}

complete -F _hybridctl hybridctl
