# Each file of templates/ becomes a string: chatml.gotmpl is GO_CHATML.
go_templates = configuration_data()
foreach name : ['chatml', 'date', 'gemma', 'granite4', 'json', 'llama3', 'llama3_1', 'mistral', 'mistral_tools',
                'qwen2_5', 'qwen3', 'smollm3', 'thought_tags', 'tool_turns', 'trim']
  text = import('fs').read('templates' / name + '.gotmpl')
  escaped = '\\n'.join('\\"'.join('\\\\'.join(text.split('\\')).split('"')).split('\n'))
  go_templates.set('GO_' + name.to_upper(), '"' + escaped + '"')
endforeach
configure_file(output: 'go_templates.h', configuration: go_templates)
ollama_sources = files('chat_formats.c', 'jinja.c', 'modelfile.c')
